"""Value, gradient and Gauss-Newton product of each similarity measure."""
