"""The tables of a fit's shrunken and absorbed terms. See docs/format.md."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcbms.arrays import Floats
from dcbms.result.fit_result import FitResult
from dcbms.result.level_effects import LevelEffects
from dcbms.stats.levels.fit import LevelFit, SolvedTerm
from dcbms.stats.levels.sums import LevelSums, Pairs, TermSums
from dcbms.stats.sums import Centring
from dcbms.store.matrices import list_column, moments_from, moments_table
from dcbms.store.schema.levels import StoredLevelFit, StoredLevels
from dcbms.terms.design import Design, Term
from dcbms.terms.factors import LevelList

LEVEL_TABLES = ("levels", "level_pairs", "level_moments")

_MATRIX = pa.large_list(pa.float64())
_SCHEMA = pa.schema(
    {
        "term": pa.large_string(),
        "level": pa.large_string(),
        "rows": pa.int64(),
        **dict.fromkeys(["effect", "sd", "variance", "row_variance", "centre"], pa.float64()),
        "expanded_at": pa.float64(),
        "solution": _MATRIX,
        "sums": _MATRIX,
    }
)
_PAIRS = pa.schema(
    {"block": pa.int32(), "first": pa.int32(), "second": pa.int32(), "sum": pa.float64()}
)


def level_tables(result: FitResult) -> dict[str, pa.Table]:
    """Write the tables in LEVEL_TABLES, if the fit has scanned any such term."""
    design, levels, sums = result.design, result.levels, result.statistics.level_sums
    if levels is None and sums is None:
        return {}
    terms = [
        each
        for each in design.scanned
        if each.name in design.summed_levels or each in design.level_terms
    ]
    blocks = (
        block.tocoo() for block in (sums.pairs.blocks.values() if sums and sums.pairs else ())
    )
    pairs = [
        pa.record_batch([np.full(own.nnz, place, np.int32), own.row, own.col, own.data], _PAIRS)
        for place, own in enumerate(blocks)
    ]
    parts = [levels.moments, levels.described] if levels else []
    moments = moments_table(parts, 0).drop_columns("subset")
    moments = moments.append_column("origin", list_column([part.origin for part in parts]))
    return {
        "levels": pa.Table.from_batches([_rows_of(result, term) for term in terms], _SCHEMA),
        "level_pairs": pa.Table.from_batches(pairs, _PAIRS),
        "level_moments": moments.append_column(
            "anchor", list_column([part.anchor for part in parts])
        ),
    }


def _rows_of(result: FitResult, term: Term) -> pa.RecordBatch:
    statistics, levels, size = result.statistics, result.levels, term.grouping.size
    columns: dict[str, Any] = {
        "term": pa.repeat(pa.scalar(term.name, pa.large_string()), size),
        "level": pa.array(term.grouping.cells).cast(pa.large_string()),
        "expanded_at": statistics.plan.predictor.levels.get(term.name),
    }
    if statistics.level_sums and not term.width:
        sums = statistics.level_sums.terms[term.name]
        columns |= {"rows": sums.rows.astype(int), "sums": _as_lists(sums.table)}
    if levels and (solved := levels.term(term.name)):
        effect, sd = LevelEffects(statistics, levels, result.posterior).mean_and_sd(term)
        columns |= {
            "rows": solved.rows.astype(int),
            "effect": effect,
            "sd": sd,
            "variance": solved.variance,
            "row_variance": solved.row_variance,
            "centre": solved.centre,
            "solution": _as_lists(solved.solution),
        }
    arrays = [columns.get(field.name) for field in _SCHEMA]
    filled = [
        pa.nulls(size, kind) if own is None else own
        for own, kind in zip(arrays, _SCHEMA.types, strict=True)
    ]
    return pa.record_batch(filled, _SCHEMA)


def _as_lists(matrix: Floats) -> pa.Array:
    return pa.LargeListArray.from_arrays(
        np.arange(len(matrix) + 1) * matrix.shape[1], matrix.ravel()
    )


def _as_matrix(lists: pa.ChunkedArray) -> Floats:
    return np.array(pc.list_flatten(lists)).reshape(len(lists), -1)


def with_levels(result: FitResult, stored: StoredLevels, tables: dict[str, pa.Table]) -> FitResult:
    """Give a fit that was read without them its factors' levels, their sums and their effects."""
    table, plan = tables["levels"], result.statistics.plan
    counts = pc.value_counts(table["term"])
    names, sizes = counts.field("values").to_pylist(), counts.field("counts").to_numpy()
    starts = np.cumsum(sizes) - sizes
    by_term = {name: table.slice(*own) for name, *own in zip(names, starts, sizes, strict=True)}
    design = _with_level_lists(plan.design, by_term)
    expanded_at = {
        name: np.array(own["expanded_at"])
        for name, own in by_term.items()
        if not own["expanded_at"].null_count
    }
    sums = None
    if design.factors:
        terms = {name: TermSums(_as_matrix(by_term[name]["sums"])) for name in design.summed_levels}
        pairs = _pairs_from(tables["level_pairs"], stored.pairs, design.summed_levels)
        sums = LevelSums(terms, pairs, stored.rejected_subsets)
    plan = replace(plan, design=design, predictor=replace(plan.predictor, levels=expanded_at))
    levels = _fit_from(stored.fit, by_term, tables["level_moments"]) if stored.fit else None
    return replace(
        result,
        statistics=replace(result.statistics, plan=plan, level_sums=sums),
        diagnostics=replace(result.diagnostics, levels=levels),
    )


def _with_level_lists(design: Design, by_term: dict[str, pa.Table]) -> Design:
    factors = []
    for factor in design.factors:
        labels = by_term[factor.name]["level"][int(factor.missing_indicator) :]
        values = labels.cast(factor.levels.values.type).combine_chunks()
        factors.append(replace(factor, levels=LevelList(values)))
    return design.with_changed(factors)


def _pairs_from(
    table: pa.Table, keys: list[tuple[str, str]] | None, levels: dict[str, int]
) -> Pairs | None:
    from scipy.sparse import csr_array

    if keys is None:
        return None
    block, first, second, sums = map(np.array, table.columns)
    ends, blocks = block.searchsorted(np.arange(len(keys) + 1)), {}
    for key, own in zip(keys, map(slice, ends[:-1], ends[1:]), strict=True):
        shape = levels[key[0]], levels[key[1]]
        blocks[key] = csr_array((sums[own], (first[own], second[own])), shape=shape)
    return Pairs(blocks)


def _fit_from(stored: StoredLevelFit, by_term: dict[str, pa.Table], table: pa.Table) -> LevelFit:
    parts = []
    for row in table.slice(0, 1), table.slice(1):
        origin, anchor = (np.array(row[name][0].values) for name in ("origin", "anchor"))
        [part] = moments_from(row, Centring(origin, anchor))
        parts.append(replace(part, origin=origin))
    terms = [
        SolvedTerm(
            name=term.name,
            start=term.start,
            ratio=term.variance_ratio,
            df=term.df,
            rows=np.array(own["rows"], float),
            solution=_as_matrix(own["solution"]),
            variance=np.array(own["variance"]),
            row_variance=np.array(own["row_variance"]),
            centre=np.array(own["centre"]),
        )
        for term, own in ((term, by_term[term.name]) for term in stored.terms)
    ]
    return LevelFit(
        terms=tuple(terms),
        probabilities=stored.probabilities,
        columns=np.array(stored.columns, int),
        moments=parts[0],
        described=parts[1],
        described_terms=stored.described_terms,
        intercept_variance=stored.intercept_variance,
        dispersion=stored.dispersion,
        optimism=stored.optimism,
        converged=stored.converged,
    )
