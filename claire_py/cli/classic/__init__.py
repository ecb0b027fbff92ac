"""`claire` and `clairetools`: the flags, file names and conventions of the C++ CLAIRE."""
