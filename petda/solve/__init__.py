"""The inner loop, the outer loop, the first guess, and the judgement of the fit."""
