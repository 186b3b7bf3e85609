"""One algorithm a file or folder, all behind `base.Solver`. `solve` picks one and certifies."""
