"""Estimators and their statistics."""
