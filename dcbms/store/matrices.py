"""Moments, posteriors and meats as tables. A symmetric matrix is stored as its upper triangle."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dcbms.arrays import Floats
from dcbms.stats.centring import Centring
from dcbms.stats.covariance.residual_quantiles import ResidualQuantiles
from dcbms.stats.covariance.sandwich import Meat
from dcbms.stats.moments import Moments
from dcbms.stats.posterior import Coefficients, Posterior
from dcbms.store.schema.scan import StoredPosterior


def _lists(arrays: list[Floats]) -> pa.Array:
    return pa.LargeListArray.from_arrays(
        np.cumsum([0, *map(len, arrays)]), np.concatenate([[], *arrays])
    )


def _upper(matrix: Floats) -> Floats:
    return np.asarray(matrix[np.triu_indices(len(matrix))])


def _symmetric(upper: Floats, size: int) -> Floats:
    matrix, (rows, columns) = np.empty((size, size)), np.triu_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = upper
    return matrix


def _rows(table: pa.Table) -> list[dict[str, Any]]:
    def value(cell: pa.Scalar) -> Any:
        return (
            np.array(cell.values)
            if isinstance(cell, pa.ListScalar) and cell.is_valid
            else cell.as_py()
        )

    return [
        {name: value(table[name][row]) for name in table.column_names} for row in range(len(table))
    ]


def moments_table(parts: list[Moments], subsets: int) -> pa.Table:
    """A row for each part. Those past the subsets have no subset number."""
    return pa.table(
        {
            "subset": pa.array(
                [index if index < subsets else None for index in range(len(parts))], pa.int64()
            ),
            "rows": [int(part.rows) for part in parts],
            "weight": [float(part.weight) for part in parts],
            "mean": _lists([part.mean for part in parts]),
            "cross": _lists([_upper(part.cross) for part in parts]),
        }
    )


def moments_from(table: pa.Table, centring: Centring) -> list[Moments]:
    return [
        replace(
            centring.no_moments,
            rows=row["rows"],
            weight=row["weight"],
            mean=row["mean"],
            cross=_symmetric(row["cross"], len(row["mean"])),
        )
        for row in _rows(table)
    ]


def posterior_table(posterior: Posterior) -> pa.Table:
    """The average, which has no weight, and then a row for each component."""
    parts = [posterior.average, *posterior.components]
    return pa.table(
        {
            "weight": [None, *posterior.weights.tolist()],
            "level": [part.centred_intercept for part in parts],
            "noise": [part.residual_variance for part in parts],
            "columns": pa.array([part.columns.tolist() for part in parts], pa.list_(pa.int64())),
            "mean": _lists([part.mean for part in parts]),
            "covariance": _lists([_upper(part.covariance) for part in parts]),
            "offset_covariance": pa.array(
                [part.intercept_covariance for part in parts], pa.list_(pa.float64())
            ),
        }
    )


def posterior_from(
    table: pa.Table, shared: StoredPosterior, bands: ResidualQuantiles | None
) -> Posterior:
    average, *components = (
        Coefficients(
            row["columns"],
            row["mean"],
            _symmetric(row["covariance"], len(row["mean"])),
            row["level"],
            row["noise"],
            row.get("offset_covariance"),
        )
        for row in _rows(table)
    )
    weights, centre = table["weight"].to_numpy()[1:], np.array(shared.centre, float)
    return Posterior(
        average,
        components,
        weights,
        centre,
        shared.offset_weight,
        shared.degrees_of_freedom,
        shared.bayesian,
        shared.groups,
        bands if shared.banded else None,
        shared.dispensable_terms,
        shared.empty_columns,
    )


def meats_table(meats: tuple[Meat, ...]) -> pa.Table:
    return pa.table(
        {
            "groups": pa.array([meat.groups for meat in meats], pa.int64()),
            "sketch": pa.array([meat.sketch for meat in meats], pa.list_(pa.int64())),
            "products": _lists([_upper(meat.products) for meat in meats]),
        }
    )


def meats_from(table: pa.Table, size: int) -> tuple[Meat, ...]:
    return tuple(
        Meat(_symmetric(row["products"], size), row["groups"], tuple(row["sketch"].tolist()))
        for row in _rows(table)
    )
