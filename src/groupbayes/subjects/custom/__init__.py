"""Subjects whose ODE or likelihood the user writes in Python."""
