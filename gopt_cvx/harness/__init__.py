"""Judging answers, solvers and penalties."""
