"""What every other folder needs: errors, warnings, random streams, softmax, cores and atomic writes."""
