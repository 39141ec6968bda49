"""The sizes at which jaxiv changes its way of working. They are private, and were chosen by timing.

Code reads each as `tuning.NAME` when it runs. A test can therefore lower one, to send a small table down a large one's
route. The limits on what can be fitted are in `limits`.
"""

# The row kernels
THREADED_WORK = 1 << 20  # numbers read, below which starting a thread costs more than it saves
WORK_AT_ONCE = 1 << 26  # numbers read between two chances for Ctrl-C
NUMPY_BLOCK = 1 << 17  # numbers in a block of rows, which stays in a CPU's cache
JAX_BLOCK = 1 << 21  # numbers in a block of rows on a CPU; an accelerator takes more
SMALL_TABLE = 1 << 20  # values, up to which starting JAX would take far longer than the fit

# Tables in memory
MOST_COPIED = 1 << 20  # values, up to which copying the user's columns costs next to nothing
MOST_HELD = 1 << 21  # values of its own, up to which a fit keeps the model of a table that is not a file
BLOCK_NUMBERS = 1 << 18  # in a block of clusters, which stays in cache
WIDEST_MOMENTS = 12  # columns; beyond this, matrix products over a cluster's rows beat forming every pair
PROBED_ROWS = 1 << 13  # from which the skewness of a large table is judged, before any pass over it
MOST_REREAD_ROWS = 1 << 18  # of a table that is read again for that warning alone
UNCHECKED_BYTES = 1 << 24  # an allocation up to this size is not compared with the free memory

# Streamed files
LARGE_FILE = {"rows": 2_000_000, "bytes": 64_000_000}  # smaller files are quicker to read whole
BATCH_ROWS = 1 << 18  # rows that are read at a time
AFFORDABLE_MOMENTS = 1 << 24  # numbers that the clusters' moments may take, however few the rows
MOMENTS_WITH_DUMMIES = 1 << 28  # numbers, past which effects of few levels take a second pass instead

# Solving for fixed effects
SCHUR_PRODUCTS_PER_ROW = 200  # past this, forming S costs more than the iterations that it shortens
DIAGONAL_PATIENCE = 1 << 25  # numbers read before the coarse preconditioner is considered
MOST_RANKED_LEVELS = 512  # beside those of the largest effect, up to which the eigenvalues of S count the parameters

# Leverage under fixed effects, and leaving out clusters that they cross
QUICK_LEVERAGE = 1 << 28  # rows times columns squared, with effects as dummies: about a second's work
MOST_DENSE = 1 << 24  # numbers in a table that is written out to save time
MOST_LEVERAGE_LEVELS = 5_000  # beside those of the largest effect; their inverse is held as a dense matrix
FEW_CLUSTERS = 4_096  # up to which the matrix of clusters by clusters may be the cheaper one
MOST_DENSE_SUMS = 1 << 23  # numbers in a table of clusters by levels
PRODUCT_STRIP = 1 << 21  # entries of a product of clusters that are formed at a time
MOST_LOW_RANK_LEVELS = 10_000  # up to which the jackknife updates a dense inverse of S
DOWNDATED_CLUSTERS = 4_096  # from which the jackknife of 2SLS works in the coordinates of the fit
MOST_REFITS = 5_000  # that each pass over the rows; more would make the time grow with the square of the table
FEW_REFITTED_ROWS = 1 << 26  # refits times rows, up to which any number of them is soon done
LOW_RANK_PIECE = 1 << 19  # entries of the clusters' blocks that it holds at a time
REFIT_PRODUCTS_PER_ROW = 32  # past this, taking out a nested grouping costs more than the passes that it saves
REFIT_SHARES_PER_ROW = 1  # where the largest grouping stays in S, a search takes two or three times the iterations

# Instruments with many levels
MANY_INSTRUMENT_LEVELS = 200  # of a factor, past which it may be absorbed and not expanded into dummies
QUICKLY_EXPANDED = 1 << 22  # rows times levels, up to which it is expanded all the same, as dummies serve every test
EXPANDED_FOR_CLUSTERS = 1 << 27  # the same for clustered 2SLS, whose standard F needs the dummies

# Resampling and simulation
DRAWS_AT_ONCE = 1024  # resamples in one call of a compiled program
WILD_DRAWS_AT_ONCE = 256  # draws in a tile of the wild bootstrap
ASSIGNED_AT_ONCE = 1 << 16  # units times draws in a tile of the randomisation test
WILD_ABSORBED_VALUES = 1 << 24  # in the wild bootstrap's columns that are absorbed together
SIMULATED_ROWS = 25_000  # fitted at a time: enough to hide the cost of the small solves, few enough to stay in cache
REPLICATIONS_AT_ONCE = 250  # in one call of a compiled program

# The core
OUTCOME_VALUES = 1 << 23  # values of several outcomes that are worked on at a time
UNTILED_VALUES = 1 << 20  # in a block's rows, past which fresh copies cost more than the products
PRODUCT_TILE = 1 << 17  # products formed at a time: enough to hide the loop, few enough to stay in a CPU's cache
ELIMINATION_PANEL = 32  # columns that compiled code eliminates one by one, before a product updates the other rows
MOST_WITHOUT_SCIPY = 64  # quantiles or tail areas; each takes some dozens of microseconds
CONTRAST_NUMBERS = 1 << 21  # in the vectors of the contrasts whose degrees of freedom are found together
