"""One current model, with the scores of its neighbours, kept up to date by rank-one updates."""

import numpy as np
from scipy.linalg.blas import dger

from dcbms.arrays import Bools, Floats, Ints
from dcbms.stats.regression import SINGULAR
from dcbms.stats.select.evidence import Evidence

_REBUILD_AFTER = 2000  # column updates; rounding errors build up slowly


class SweptModel:
    """The Gram matrix, swept on the columns of the current model.

    With A the swept matrix and c its target column, flipping any set S of columns, in or out or
    some of each, lowers the residual by c_S' A_SS^-1 c_S and multiplies the determinant by
    |det A_SS|. A move is a row of terms to flip: one term, or two.
    """

    def __init__(self, evidence: Evidence, model: Bools) -> None:
        self.evidence, self.data = evidence, evidence.regression
        self.model = model.copy()
        self.updates = 0
        self._widths = self.data.widths
        self._starts = np.cumsum(self._widths) - self._widths
        by_term = self.data.term_of, self.data.space.terms
        self._prior_penalty = np.bincount(by_term[0], evidence.prior_penalty, by_term[1])
        self._log_precision = np.bincount(by_term[0], evidence.log_precision, by_term[1])
        self._rebuild()

    def _rebuild(self) -> None:
        products, data = self.evidence.gram, self.data
        gram = products.matrix
        inside = np.flatnonzero(self.model[data.term_of])
        block = gram[np.ix_(inside, inside)]
        inverse = np.linalg.inv(block)
        slopes = inverse @ gram[inside]
        swept = np.asfortranarray(gram - gram[:, inside] @ slopes)
        swept[inside], swept[:, inside] = slopes, slopes.T
        swept[np.ix_(inside, inside)] = -inverse
        # The target's row is taken from the residual itself, which keeps its digits in a close fit.
        estimate = np.zeros(len(data.live))
        estimate[inside] = np.linalg.solve(block, products.with_target[inside])
        target = products.residual_products(estimate)
        target[inside] = estimate[inside]
        swept[-1] = swept[:, -1] = target
        self._swept, self._log_det = swept, float(np.linalg.slogdet(block)[1])
        self._rebuilt_at, self._largest_residual = self.updates, float(target[-1])
        self._rescore()

    def _rescore(self) -> None:
        model = self.model
        self._state = (
            self._swept[-1, -1] - self._prior_penalty @ ~model,
            int(self._widths @ model),
            self._log_det - self._log_precision @ model,
            int(model.sum()),
        )
        self.score = float(self.evidence.log_score(*(np.array([x]) for x in self._state))[0])

    def gains(self, moves: Ints) -> Floats:
        """The change in log score from each move (moves, 1 or 2); minus infinity if forbidden."""
        space = self.data.space
        sign = np.where(self.model[moves], -1, 1)
        widths = self._widths[moves]
        explained, log_det = self._pivot(moves, widths)
        residual, columns, old_log_det, size = self._state
        after = columns + (sign * widths).sum(axis=1)
        allowed = (after <= self.data.most_columns) & space.free[moves].all(axis=1)
        allowed &= np.isfinite(log_det)
        if len(space.heredity):
            flipped = np.tile(self.model, (len(moves), 1))
            flipped[np.arange(len(moves))[:, None], moves] ^= True
            allowed &= space.allows(flipped)
        scores = self.evidence.log_score(
            residual
            - np.where(allowed, explained, 0)
            + (sign * self._prior_penalty[moves]).sum(axis=1),
            np.where(allowed, after, columns),
            old_log_det + log_det - (sign * self._log_precision[moves]).sum(axis=1),
            size + sign.sum(axis=1),
        )
        return np.where(allowed, scores - self.score, -np.inf)

    def _pivot(self, moves: Ints, widths: Ints) -> tuple[Floats, Floats]:
        """c_S' A_SS^-1 c_S and log |det A_SS| for each move; NaN where A_SS is singular."""
        swept, explained, log_det = self._swept, *np.zeros((2, len(moves)))
        narrow = (widths == 1).all(axis=1)
        first, last = self._starts[moves[narrow, 0]], self._starts[moves[narrow, -1]]
        a, u = swept[first, first], swept[first, -1]
        if moves.shape[1] == 1:
            det, form = a, u * u
        else:
            b, d, v = swept[first, last], swept[last, last], swept[last, -1]
            det, form = a * d - b * b, d * u * u - 2 * b * u * v + a * v * v
        det = np.where(np.abs(det) > SINGULAR, det, np.nan)
        explained[narrow], log_det[narrow] = form / det, np.log(np.abs(det))
        for index in np.flatnonzero(~narrow):
            columns = self._columns(moves[index])
            block, side = swept[np.ix_(columns, columns)], swept[columns, -1]
            try:
                solved = np.linalg.solve(block, np.column_stack([side, np.cos(columns)]))
                regular = np.abs(solved[:, 1]).max(initial=0) < 1 / SINGULAR
            except np.linalg.LinAlgError:
                regular = False
            explained[index] = side @ solved[:, 0] if regular else 0
            log_det[index] = np.linalg.slogdet(block)[1] if regular else np.nan
        return explained, log_det

    def _columns(self, terms: Ints) -> Ints:
        return np.concatenate(
            [self._starts[term] + np.arange(self._widths[term]) for term in terms]
        )

    def flip(self, terms: Ints) -> None:
        """Take these terms into the model, or out of it."""
        terms = terms[np.argsort(~self.model[terms])]  # out before in keeps each pivot regular
        columns = self._columns(terms)
        self.model[terms] ^= True
        self.updates += len(columns)
        if len(columns) > 16 or self.updates - self._rebuilt_at > _REBUILD_AFTER:
            self._rebuild()
            return
        for column in columns:
            edge = self._swept[:, column].copy()
            pivot = edge[column]
            self._swept = dger(-1 / pivot, edge, edge, a=self._swept, overwrite_a=True)
            self._swept[column] = self._swept[:, column] = edge / abs(pivot)
            self._swept[column, column] = -1 / pivot
            self._log_det += np.log(abs(pivot))
            self._largest_residual = max(self._largest_residual, self._swept[-1, -1])
        if self._swept[-1, -1] < 1e-4 * self._largest_residual:  # four digits have cancelled
            self._rebuild()
        else:
            self._rescore()
