"""Where noise ends and clean data begin, as shares of the fluctuations."""

#: Data whose noise is below this share of their fluctuations count as clean.
CLEAN = 2e-3
#: Noise below this share of the signal is round-off of the solve.
LEAST_NOISE = 3e-8
