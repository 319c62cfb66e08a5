"""One form for every spelling of a problem. This is the one part of the solver that knows the terms' classes."""
