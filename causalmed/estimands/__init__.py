"""What is asked, as data: worlds, means, effects and their words."""
