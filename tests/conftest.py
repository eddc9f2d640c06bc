import matplotlib

matplotlib.use("agg")  # No test needs a screen.
