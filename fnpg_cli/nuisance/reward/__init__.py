"""Which of the trainers a log gets, for how long, and how their models are combined."""
