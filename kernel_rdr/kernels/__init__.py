"""From a GPyTorch kernel to blocks of a matrix. The only code that evaluates a kernel."""
