"""The constants that decide a fit, each with its reason. `docs/method.md` states their rules."""

# --- What a row weighs

MEMORY_LEVEL = 0.01
"""A column has memory if its spectrum is uneven at this level. A pair needs it in both columns, so
the order of independent rows changes one fit in 10,000."""
UNITS = 64
"""Groups, or rows, are merged into at most so many runs that count as independent. The variance of
their sums is then known to a fifth, and neighbouring trials mostly share a run."""
RUN_LENGTH, FEWEST_RUNS = 20, 24
"""A run that is held out, or whose sign is flipped, has so many rows for each unit of κ above 1.
Its ends, which resemble its neighbours, are then a small part. With fewer runs a test is weak."""
SMOOTH_FUNCTIONS = 12
"""So many cosines of x stand for a curve where none has been fitted yet: six turns, about as many
as the priors expect."""

# --- How strong, and how curved

CONSTANT_SHARE = 0.75
"""The prior probability that a latent is constant along a term of x. A curve needs a Bayes factor
of 3, the usual mark of positive evidence."""
LENGTHSCALES = 7
"""The evidence is summed over so many lengthscales, about a factor of 2 apart. σ makes up for what
lies between them."""
LEAST_GAIN = 0.1
"""The nats that a weak edge must be expected to gain. Any less is not worth evaluating."""

# --- Which mixture, and which grid

ALPHA = 0.01
"""The default false discovery rate of the screen."""
DECLARED = 0.05
"""The false discovery rate at which a table says that a pair varies. Its curve is then kept."""
PRICE, PRICE_A_ROW = 2.0, 0.0005
"""The nats that each latent of a mixture must gain in WAIC, in all and for each row. The first
offsets picking the best of a dozen candidates; the second keeps a million rows from buying detail
that changes no answer."""
PLAUSIBLE = 3.0
"""A family whose WAIC trails by more nats has odds under 1 in 20, and no say in the findings."""
SHORTLIST = 3
"""How many of the ranked elements are fitted. Two families share each heavy corner."""
BEHIND, BEHIND_SHARE = 8.0, 0.03
"""A rough fit is left unfinished if its ELBO trails by so many nats, and by that share of what the
leader has gained. Finishing a fit seldom makes up more."""
LEAST_WEIGHT = 0.1
"""The paper's: `reduce` drops an element whose weight is under this at every x."""
LEFTOVER_LEVEL = 0.05
"""A free-form element is tried where a test at this level finds dependence left over."""
GRID_PRICE = 6.0
"""The nats of evidence that a grid must gain, as its nodes were placed by looking at the data."""
FINER_GRIDS = (512, 1024)
"""The sizes to try. The largest follows 200 cycles with five nodes each."""
SURPRISE = 5.0
"""The standard errors by which neighbouring rows must agree before another grid is tried. It only
saves time, so it is set where chance will not reach it among thousands of windows."""

# --- How many hidden factors

FEW_COLUMNS = 10
"""A narrower table keeps its plain vine, which is quick and can be read edge by edge."""
MOST_FACTORS = 32
"""The work grows with their square."""
HIDDEN_MARGIN = 0.1
"""A first factor must gain so much more, as a share, than a rough estimate of what one column's
tree would: where a column is the common cause the two are equal, and the tree has more families.
The tree also comes first if its uneven tails are worth this share."""
FEW_FACTORS, BEYOND_GAUSSIAN = 0.25, 1.5
"""More factors than this share of the columns may only be imitating a vine, whose curves and
families can gain half as much again as its rough estimate. That vine is then fitted, to see."""
TRIAL_TREES = 3
"""That vine is given up if so many trees show that it will not catch up."""
LONE_PAIR, LEAST_SPREAD = 2.0, 0.2
"""Two columns are an edge, and no factor, if their partial correlation is so many times any other
that they have; or if all other columns hold less than that share of a factor's squared loadings."""
LEAST_KNOWN = 0.05
"""A factor has vanished if a row explains less of its variance."""
LOADING_CHANGE = 0.2
"""The median size of a loading's curve, and of a log gain's. At ρ = 0.2 either moves τ by 0.05."""

# --- All pairs at once

FEW_PAIRS = 120
"""Up to so many, which are those of 16 columns, each pair is fitted by itself."""
SPEARMAN_LEEWAY = 0.03
"""At one Spearman's correlation, the families' τ differ by about this share."""

# --- Which margin

TUNING_SIZE, TUNING_SCATTER = 0.4, 1.5
"""The median size of a margin's curve, in its noise's, and the standard deviation of its logarithm.
Real responses run from a twentieth of the noise to several times it."""
STRONG_TREND = 0.02
"""Where x explains under so many nats a row, every scale of y gives the same uniforms, and only
ranks are fitted."""
SHAPE_ROWS = 100
"""With fewer rows, a density cannot be estimated along x on each half of them."""
KNOT_GAIN = 6.0
"""The nats that a further knot of a margin's CDF must gain. It is the best of many places."""
HARMLESS = 0.05
"""A Kolmogorov distance from uniform that does not mislead a copula."""

# --- Margins and copula together

CLOSE = 0.85
"""Two columns whose normal scores correlate more have their margins refitted together before the
copula is chosen. Below it, the margins' errors move τ by under a third of its own."""
JOINT_VALUES = 1024
"""The most values in the margins' latents that get one covariance, which the model then holds."""
JOINT_LEVEL = 0.001
"""The copula moves no margin further than its own errors would, but for this chance."""

# --- The past, and gaps

BLOCK_PRICE = 3.0
"""The nats of evidence that a regression's block of features must gain, and then a margin or edge
that takes them. Their priors are the best of several, so this is more than a curve needs."""
BIASED_GAPS = 3.0
"""The standard errors by which gaps must follow the other columns before they are filled for a fit.
A weaker tie moves the margin by about its own error. A family must beat the Gaussian by as many
to fill them."""
READ_COLUMNS = 64
"""Up to so many, each column reads every other's past; beyond that, their principal components."""

# --- When a fit ends

TOLERANCE, TOLERANCE_A_ROW = 0.1, 3e-5
"""A step that changes the ELBO by less, in nats, is the last. Both are far under the price."""
MAX_STEPS = 200
"""Fits take 5 to 30, so one that needs more is reported."""
MAX_MOVE = 4.0
"""The furthest that a latent moves in one step: the curvature is local, and links flatten."""
