"""The tuned numbers that several parts of the fit share, each with its reason."""

from dataclasses import dataclass

#: Each reading's variance is raised by this share, which keeps a covariance positive in double precision.
ROUND_OFF = 1e-12
#: The same for a solve by QR, which never squares the design.
QR_ROUND_OFF = 1e-26


@dataclass
class Tuning:
    # The model, and what is believed of its variances beforehand. Spreads are standard deviations of logarithms.
    #: With one, a smooth flow's error is a fifth larger. Two gain nothing more.
    levels_an_octave: float = 1.5
    #: The finest level, in sample spacings. Without levels below 1, a thin jet on sparse samples is lost.
    finest_level: float = 0.25
    #: What varies over fewer spacings than this can pass for noise. Such levels pay a toll, and no local factor does.
    resolved_spacings: float = 2.0
    #: What a unit of log variance costs a doubtful term. At half of it, fine levels took the place of the noise.
    log_variance_penalty: float = 2.0
    #: Of the spectrum's second difference from octave to octave: weak, so that it may still fall off a cliff.
    bend_spread: float = 6.0
    #: Between the variances of two components' noise, two columns of a potential, or two axes.
    sibling_spread: float = 2.0
    #: Of one axis against another, beyond the cells' own. A thin layer also drives a flow round it that is not thin.
    most_stretch: float = 5.5
    #: No component counts as so many times quieter than another, each in its own size.
    widest_noise_ratio: float = 50.0
    #: Between the local factors of neighbouring levels. Where one is strong, the finer ones are likely to be.
    local_correlation: float = 0.85
    #: Of a local factor. At twice this, sparse samples round a vortex were followed too closely.
    local_spread: float = 0.9
    #: What detail that no level resolves adds to the noise's variance beforehand. Small, so even noise is left even.
    unresolved_share: float = 0.05
    #: Between the variances of neighbouring bands of exponentials, and between kinds of waves in one band.
    band_spread: float = 2.0
    kind_spread: float = 3.0
    #: The belief that waves come from all sides alike counts as so many degrees of freedom in each direction.
    direction_freedoms: float = 4.0
    #: The complement, or a correlated noise, is left out if it lowers the score by less: it would only cost time.
    least_gain: float = 6.0
    #: A wall's point counts as so many samples, which leaves about a twentieth of the flow through it.
    wall_weight: float = 100.0
    #: How much it counts that the prior can meet the walls. At 1, 2σ held three quarters of the errors along a ridge.
    wall_demand: float = 4.0

    # The work that learning may take.
    #: So many of the walls' points stand for them in the evidence.
    wall_points: int = 128
    #: Up to so many readings, their covariance is factorised whole, and every one of them is in a patch.
    dense_readings: int = 4000
    #: Their patches have about so many readings. Half as many missed the long waves of clustered stations.
    patch_readings: int = 256
    #: Beyond, a patch has about so many samples: enough to tell a smooth field from noise.
    tile_samples: int = 32
    #: So many of them are taken, half as many at each coarser scale, and half as many of the worst.
    patches: int = 12
    #: A search ends at this gain of score for each reading, which is worth a thousandth of the error.
    settled_gain: float = 2e-3
    #: Steps for the local factors. Later ones mostly fit the noise.
    local_steps: int = 20

    # Outliers.
    #: The share of wild samples that is expected where no neighbour is wild.
    outlier_share: float = 0.03
    #: Inliers' held-out residuals follow Student's t with so many degrees of freedom, as their variance is estimated.
    inlier_degrees_of_freedom: float = 12.0
    #: No outlier is nearer to its prediction than this share of the fluctuations: it would do no harm.
    negligible_residual: float = 0.01
    #: Of χ² over its median. Normal noise exceeds it once in a thousand times or less.
    doubtful: float = 10.0
    #: A small group starts out as wild if jumps of so many times the usual cut it off.
    island_jump: float = 3.5

    # Solving.
    #: What knots, truncated modes and an unfinished solve may each add to the error, over the noise.
    numerical_error: float = 0.03
    #: Many samples are followed no closer than this share of how well they predict each other. That bounds the steps.
    closest_fit: float = 0.3
    #: Signal over noise at which conjugate gradients still converge from a cold start.
    iterated_signal: float = 300.0
    #: The most modes whose normal matrix is factorised: about a second's work.
    dense_modes: int = 3000

    # The split, and the warnings.
    #: A place is in a wide gap from this many sample spacings on.
    wide_gap: float = 2.5
    #: How firmly a field that both parts hold is kept small in wide gaps, while it is moved to the constrained part.
    gap_weight: float = 0.03
    #: Residuals drift along the samples' order if they are correlated this much more than other neighbours' are.
    drift_correlation: float = 0.2


TUNING = Tuning()
