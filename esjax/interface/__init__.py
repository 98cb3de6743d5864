"""What an algorithm may know of a system. Nothing here knows the paper's model."""
