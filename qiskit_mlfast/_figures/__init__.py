"""Figures of merit with their intervals, and the targets that they are judged against."""
