"""Kernel ridge regression at one stage, and its tuning."""
