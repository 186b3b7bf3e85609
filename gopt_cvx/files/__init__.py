"""Reading and writing: saved problems and solutions, and plain arrays as people keep them."""
