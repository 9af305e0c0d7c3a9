"""From scores to a policy, by the paper's Algorithm 1: start, flow, select."""
