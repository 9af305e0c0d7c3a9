"""What a policy file holds, and its versions."""
