"""Every tuned number of the fit by potentials, with its reason."""

from dataclasses import dataclass


@dataclass
class Tuning:
    # What is believed of the variances before the readings. Spreads are standard deviations of logarithms.
    #: Of the spectrum's second difference from level to level: weak, so that it may still fall off a cliff.
    bend_spread: float = 6.0
    #: With fewer, a spectrum that ends sharply is not followed.
    levels_an_octave: float = 1.5
    #: Of one axis against another, beyond the cells' own. A thin layer also drives a flow round it that is not thin.
    most_stretch: float = 5.5
    #: Of each axis's length. Thin layers earn a tenfold stretch easily, and a handful of samples do not.
    stretch_spread: float = 0.7
    #: Between the noise variances of two components, or the variances of two columns of a potential.
    sibling_spread: float = 2.0
    #: No component counts as so many times quieter than another, each in its own size.
    widest_noise_ratio: float = 50.0
    #: What a unit of log variance costs a doubtful term, which could else pass noise off as signal or the reverse.
    toll: float = 2.0
    #: Levels shorter than so many sample spacings are doubtful.
    doubtful_spacings: float = 2.0
    #: The finest level, in sample spacings. Without levels below 1, a thin jet on sparse samples is lost.
    finest_level: float = 0.25
    #: The complement, or a correlated noise, is left out if it lowers the score by less: it would only cost time.
    least_gain: float = 6.0
    #: Of a local factor.
    local_spread: float = 0.9
    #: A local factor varies over so many of its level's lengths, or sample spacings. Narrower ones fit the noise.
    local_width: float = 2.1
    #: With a given smoothing, the spectrum falls with this power of the wave number.
    given_smoothing_power: float = 8.0

    # The work that learning may take.
    #: Up to so many readings, their covariance is factorised whole, and the local factors are learnt.
    dense_readings: int = 4000
    #: Their patches have about so many readings. Larger ones gain little, at the square of the cost.
    patch_readings: int = 256
    #: Beyond, a patch has about so many samples in 2D, half of it in 1D and twice in 3D: enough to span a few waves.
    tile_samples: int = 32
    #: So many patches are taken at each scale, and the worst of the rest.
    patches: int = 12
    #: A field with more degrees of freedom than this gets larger patches, and four times as many.
    plain_freedom: float = 60.0
    #: A search ends at this gain of score for each reading, which is worth a thousandth of the error.
    settled_gain: float = 2e-3
    #: Steps for the local factors. Later ones mostly fit the noise.
    local_steps: int = 20

    # Outliers.
    #: The share of wild samples that is expected where no neighbour is wild.
    wild_share: float = 0.03
    #: Good misses follow Student's t with so many degrees of freedom, since their variance is itself an estimate.
    good_freedom: float = 12.0
    #: No outlier is nearer to its prediction than this share of the fluctuations: it would do no harm.
    least_miss: float = 0.01
    #: A group starts out as wild if jumps of so many times the usual cut it off, and it has at most so many samples.
    island_jump: float = 3.5
    island_samples: int = 150

    # Solving.
    #: Each reading's variance is raised by this share, which keeps a covariance positive in double precision.
    round_off: float = 1e-12
    #: What knots, truncated modes and an unfinished solve may each add to the error, over the noise.
    numerical_error: float = 0.03
    #: Many samples are followed no closer than this share of how well they predict each other. That bounds the steps.
    closest_fit: float = 0.3
    #: Signal over noise at which conjugate gradients still converge from a cold start.
    iterated_signal: float = 300.0
    #: The most coefficients of a spline, unless its modes need more. More would slow every evaluation.
    most_coefficients: int = 1 << 19
    #: The most modes whose normal matrix is factorised: about a second's work.
    dense_modes: int = 3000
    #: A wall's point counts as so many samples, which leaves about a twentieth of the flow through it.
    wall_weight: float = 100.0

    # The split, and the warnings.
    #: A place is in a wide gap from this many sample spacings on.
    wide_gap: float = 2.5
    #: How firmly a field that both parts hold is kept small in wide gaps, while it is moved to the constrained part.
    gap_weight: float = 0.03
    #: Samples are unexplained where they are missed by this share of the field's range, far more than elsewhere.
    unexplained_miss: float = 0.05
    #: Residuals drift along the samples' order if they are correlated this much more than other neighbours' are.
    drift_correlation: float = 0.2


TUNING = Tuning()
