"""The tuned numbers that several parts of the fit share, each with its reason."""

from dataclasses import dataclass

#: Each reading's variance is raised by this fraction, which keeps a covariance positive definite in double precision.
ROUND_OFF = 1e-12
#: The same fraction for a solve by QR. It can be far smaller, since QR never squares the design matrix.
QR_ROUND_OFF = 1e-26


@dataclass
class Tuning:
    # The model and its hyperprior. A "spread" is the prior standard deviation of a logarithm.
    #: Levels for each factor of 2 in length. With 1, a smooth flow's error is a fifth larger, and 2 gain nothing more.
    levels_an_octave: float = 1.5
    #: The length of the finest level, in sample spacings. Without levels below 1, a thin jet on sparse samples is lost.
    finest_level: float = 0.25
    #: Variation over fewer sample spacings than this can be mistaken for noise. Shorter levels are penalised, and no
    #: local factor varies over less.
    resolved_spacings: float = 2.0
    #: The penalty on the score for each unit of log variance, for terms that can mimic others. At half this value, fine
    #: levels took the place of the noise.
    log_variance_penalty: float = 2.0
    #: The spread of the log spectrum's second difference over octaves. It is wide, so that a sharp cutoff is possible.
    spectrum_curvature_spread: float = 6.0
    #: The spread between the variances of two components' noise, of two components of a potential, or along two axes.
    component_spread: float = 2.0
    #: The largest ratio of two axes' correlation lengths, beyond the cells' own aspect ratio. It is limited because a
    #: thin layer also drives a flow round it that is not thin.
    most_stretch: float = 5.5
    #: The largest ratio of two components' noise, each taken relative to that component's fluctuations.
    widest_noise_ratio: float = 50.0
    #: The correlation of neighbouring levels' local factors. Where one level is strong, finer ones are likely to be
    #: too.
    local_correlation: float = 0.85
    #: The spread of a local factor. At twice this, sparse samples round a vortex were followed too closely.
    local_spread: float = 0.9
    #: The fraction that unresolved detail adds to the noise's variance where its local factor is 1. It is small, so
    #: that uniform noise stays nearly uniform.
    unresolved_share: float = 0.05
    #: The spreads between the variances of neighbouring bands of exponentials, and between kinds of waves in one band.
    band_spread: float = 2.0
    kind_spread: float = 3.0
    #: The prior that waves come equally from all sides counts as this many degrees of freedom in each direction.
    direction_degrees_of_freedom: float = 4.0
    #: The complement, or a correlated noise, is left out if it lowers the score by less: it would only cost time.
    least_gain: float = 6.0
    #: A point on a wall has the weight of this many samples, which leaves about a twentieth of the flow through it.
    wall_weight: float = 100.0
    #: The weight in the evidence of how well the prior can satisfy the walls. At 1, the 2σ band held only three
    #: quarters of the errors along a ridge.
    wall_evidence_weight: float = 4.0

    # Limits on the cost of learning.
    #: The evidence uses at most this many of the walls' points.
    wall_points: int = 128
    #: Up to this many readings, their whole covariance is factorised, and every reading is in a patch.
    dense_readings: int = 4000
    #: The readings in each such patch, roughly. Patches of half the size missed the long waves of clustered stations.
    patch_readings: int = 256
    #: With more readings, a tile has about this many samples, which is enough to tell a smooth field from noise.
    tile_samples: int = 32
    #: The evidence then uses this many tiles, half this many patches at each coarser scale, and up to half this many of
    #: the worst predicted tiles.
    patches: int = 12
    #: A search ends once a step lowers the score by less than this for each reading. That changes the error by 0.1%.
    settled_gain: float = 2e-3
    #: The most evaluations in the search for local factors. Later steps mostly fit the noise.
    local_steps: int = 20

    # Outliers.
    #: The prior probability that a sample is an outlier, if none of its neighbours is one.
    outlier_share: float = 0.03
    #: Inliers' leave-one-out residuals follow Student's t with this many degrees of freedom. It is not a normal
    #: distribution, because their variance is only estimated.
    inlier_degrees_of_freedom: float = 12.0
    #: A residual below this fraction of the fluctuations is harmless, so it marks no outlier and draws no warning.
    negligible_residual: float = 0.01
    #: A sample is suspect if its χ² is this many times the median. Normal noise exceeds that once in a thousand times
    #: for two components, and once in thirty for one.
    suspect_chi_square: float = 10.0
    #: A small group of samples starts as outliers if it is cut off by jumps of this many times the median difference
    #: between neighbours.
    island_jump: float = 3.5

    # Solving.
    #: The error that the knots, the truncation of the modes and an unfinished solve may each add, over the noise.
    numerical_error: float = 0.03
    #: The iterative solvers assume a noise of at least this fraction of the predicted leave-one-out error. That bounds
    #: their number of steps.
    closest_fit: float = 0.3
    #: The largest signal-to-noise ratio at which conjugate gradients still converge when started from zero.
    iterated_signal: float = 300.0
    #: The most modes whose normal matrix is factorised: about a second's work.
    dense_modes: int = 3000

    # The split into two parts, and the warnings.
    #: A place lies in a wide gap if it is more than this many sample spacings from the samples.
    wide_gap: float = 2.5
    #: When fields that belong to both parts are moved to the constrained part, this weight keeps them small in wide
    #: gaps.
    gap_weight: float = 0.03
    #: Residuals drift along the samples' order if they are correlated this much more than other neighbours' are.
    drift_correlation: float = 0.2


TUNING = Tuning()
