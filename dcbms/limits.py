"""Every limit on how much dcbms reads, holds or computes at once.

Thresholds with a statistical meaning are not here: each stands beside its formula.
"""

from dataclasses import dataclass

from dcbms.errors import SettingsError

_MB = 2**20


@dataclass(slots=True)
class Limits:
    """Sizes that bound memory and time. A cell is one number, which takes 8 bytes.

    Code reads a limit at the moment that it needs it, so a test can lower one and reach the path
    of a large table with a small one.
    """

    # What a user may ask for.
    columns: int = 4000  # of all candidate terms together
    subsets: int = 1000
    driver_moment_bytes: int = 4096 * _MB  # of all subsets together
    counted_levels: int = 100_000  # the distinct values of a column are counted up to here
    levels: int = 20_000_000  # of one shrunken or absorbed categorical
    level_cells: int = 250_000_000  # of the sums of all their levels with the other columns
    draw_cells: int = 200_000_000  # of one table of posterior draws, or of a sampler's chains
    sweeps: int = 1_000_000  # of `draws`, and of `warmup`
    irls_scans: int = 20
    simulated_features: int = 100_000
    simulated_files: int = 100_000
    simulated_cells: int = 100_000_000_000

    # What a user may write.
    text_characters: int = 8_000_000  # of one setting, and the bytes of a job file
    list_items: int = 100_000  # of one setting, and of a whole job file
    nesting: int = 20  # of lists and tables, in a setting or a job file
    number_bits: int = 63  # of a whole number, which must fit NumPy's
    name_run: int = 1000  # spaces or digits in a row, in the name of a term
    term_marks: int = 100  # opening parentheses and colons, in a term that is not a column
    date_format_characters: int = 1000
    path_characters: int = 8192
    glob_patterns: int = 100_000  # that the braces of one path stand for
    sql_brackets: int = 250  # Spark's parser takes 200 levels, and not 400
    sql_operators: int = 750  # Spark takes 500 in one expression, and not 1,000
    sql_conjunctions: int = 1500  # Spark takes a chain of 1,000, and not of 2,000
    sql_joints: int = 20_000

    # The pilot sample, from which the scan is planned.
    small_table_rows: int = 1_000_000  # a small table is profiled whole, and not from a sample
    small_table_cells: int = 25_000_000
    fewest_pilot_rows: int = 5000
    pilot_rows: int = 30_000
    pilot_cells: int = 20_000_000

    # The sample that the scan keeps, for diagnostics and for the likelihood.
    fewest_sample_rows: int = 10_000
    sample_rows: int = 65_000
    sample_cells: int = 1_500_000
    level_sample_rows: int = 200  # of each level, cell and flag, beside the uniform sample
    level_sample_cells: int = 4_000_000  # of all those rows, with a column for each level

    # The partition folders or files that are compared with each other.
    batches: int = 2000  # past this, a scan merges neighbours, and a fit forgets the oldest
    batch_sum_cells: int = 4_000_000  # of all batches together, which lowers that for a wide table
    batch_slopes: int = 100  # the columns whose slope is followed from batch to batch
    peer_batches: int = 400  # the latest ones, by which a new batch is judged
    evaluated_groups: int = 10_000  # the values of `by`

    # Tasks.
    task_cells: int = 250_000_000  # about two seconds of scanning
    task_moment_bytes: int = 256 * _MB  # with larger moments, tasks shuffle their rows instead
    task_moment_subsets: int = 5  # held whatever their size, so that two can be outvoted
    free_shuffle_bytes: int = 16 * _MB  # what a task may shuffle, however few rows it reads
    task_score_cells: int = 32_000_000  # past this, a task sends on its sums by cluster
    part_score_cells: int = 100_000  # of those at a time; Spark moves large parts more slowly
    bucket_score_cells: int = 128_000_000  # sent to one key, if every row is a cluster
    local_threads: int = 8  # past this, the interpreter lock is the limit

    # Shrunken and absorbed terms.
    level_pairs: int = 16_000_000  # that are held; with more, each product with them is a scan
    waiting_pairs: int = 4_000_000  # that a task lists before it sums them
    part_level_cells: int = 4_000_000  # of one key's sums by level
    factorised_levels: int = 2500  # beside the largest term's; with more, the solver iterates
    factorised_products: int = 30_000_000  # that it takes to form their matrix
    level_steps: int = 2000  # of conjugate gradients
    level_scans: int = 100  # the same, where each step reads the table
    reduced_cells: int = 8_000_000  # of the sample, once the levels have made all columns dense

    # Searches over models.
    enumeration_cost: float = 2e8  # in `enumeration.cost`: 23 plain terms, or a few seconds
    quick_enumeration_cost: float = 3e5  # where only the main terms are wanted: 14 plain terms
    enumerated_parents: int = 16  # past this, the prior under heredity is found by sampling

    # Shares and the path. Work is counted and not timed, so that the answer is always the same.
    exact_shares: int = 15  # with more selected terms, their orders are sampled
    share_work: float = 2e10  # in columns^3, for all those orders: about a second
    path_work: float = 3.0  # in the rough seconds of `ChainStates.work`

    # Reading and writing.
    # A column of a batch stays in the processor's cache. Arrow's Parquet reader grows its buffers
    # by powers of two, and copies the values least when a batch is a little above one of those.
    batch_rows: int = 40_000
    enlarged_batch_width: int = 64  # a batch of narrower rows is made up to about this size
    batch_cells: int = 12_000_000
    parquet_piece_rows: int = 250_000  # smaller row groups of one file are read together
    spark_listed_files: int = 5000  # past this, Spark is not asked to list a path again
    memory_piece_rows: int = 262_144
    output_row_group_bytes: int = 64 * _MB
    reviewed_rows: int = 20_000_000  # written predictions whose residuals are read back
    scored_rows: int = 2_000_000  # of those, the most that a log loss, AUC or deviance is of

    # CSV files.
    csv_line_bytes: int = 64 * _MB
    csv_head_bytes: int = _MB  # read at a time from the start of a file, to find its layout
    csv_sample_lines: int = 5000  # of each file
    csv_sample_cells: int = 400_000  # of all files together
    csv_lookahead_bytes: int = 128 * _MB  # read on the driver for what the sample leaves open
    csv_block_characters: int = 4 * _MB  # parsed at a time


LIMITS = Limits()


def require_within(count: int, limit: int, subject: str, units: str, advice: str = "") -> None:
    """Refuse a `subject`, such as a setting, that has more of these `units` than the limit."""
    if count > limit:
        message = f"{subject} has more than {limit:,} {units}, which is the limit. {advice}"
        raise SettingsError(message.rstrip())
