"""What an approach builds its means with, and the program that they make together."""
