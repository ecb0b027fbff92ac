from claire_py.kernels import linear_sums
linear_sums.name = "cpu"
def choose(name, world):
    return linear_sums
