"""Algorithm 1: start, flow, select."""
