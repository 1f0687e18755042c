"""The model of time and memory, and every choice that is made from it."""
