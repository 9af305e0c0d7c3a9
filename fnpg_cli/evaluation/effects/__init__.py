"""What each action does, and for whom."""
