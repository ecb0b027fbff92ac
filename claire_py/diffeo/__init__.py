"""The optimal-control problem, its preconditioners, optimisers and continuation."""
