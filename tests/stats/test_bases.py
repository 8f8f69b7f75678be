"""Every kind of variable gives the scan the columns that it gives an effect, and keeps them."""

import pickle
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from dcbms.io.arrow_types import numbers
from dcbms.stats.block import LinearPredictor
from dcbms.stats.families import FAMILIES
from dcbms.stats.families.dispersion import NominalDispersion
from dcbms.stats.sums import Centring, Sums
from dcbms.store.schema.plan import StoredDesign
from dcbms.terms.bases import MISSING_CODE, UNKNOWN_CODE, Binary, Categorical, Nonlinear, Numeric
from dcbms.terms.columns import ColumnReader
from dcbms.terms.curves import Curve
from dcbms.terms.design import Design, Term
from dcbms.terms.encoding import encode
from dcbms.terms.row_order import RowOrder

ROWS = 200
RNG = np.random.default_rng(0)
X = RNG.lognormal(size=ROWS)
CODES = RNG.integers(3, size=ROWS)
ABSENT = RNG.random(ROWS) < 0.2
SHOPS = np.array(["a", "c", "e"])[CODES]
BATCH = pa.record_batch(
    {
        "y": RNG.normal(size=ROWS),
        "x": X,
        "patchy": pa.array(X, mask=ABSENT),
        "shop": SHOPS,
        "patchy shop": pa.array(SHOPS, mask=ABSENT),
    }
)

NUMBER = Numeric("x", "x")
LOGARITHM = Numeric("log(x)", "x", function="log")
PATCHY = Numeric("patchy", "patchy").with_missing_indicator(ColumnReader(BATCH))
SHOP = Categorical("shop", "shop", levels=("a", "c", "e"), baseline="a")
PATCHY_SHOP = Categorical("patchy shop", "patchy shop", levels=SHOP.levels, missing_indicator=True)
SPLINE = Nonlinear.of(PATCHY, "spline(patchy)", Curve("spline", 4).fitted_to(X))
CUBIC = Nonlinear.of(NUMBER, "poly(x, 3)", Curve("poly", 3).fitted_to(X))
VALUES = {
    "x": X,
    "log(x)": np.log(X),
    "patchy": np.where(ABSENT, np.nan, X),
    "shop": CODES,
    "patchy shop": np.where(ABSENT, 3, CODES),
}
KINDS = [NUMBER, LOGARITHM, PATCHY, SHOP, PATCHY_SHOP, SPLINE, CUBIC]
TERMS = [Term((each,)) for each in KINDS]
TERMS += [Term((SHOP, SPLINE)), Term((PATCHY, LOGARITHM)), Term((SHOP, NUMBER, PATCHY_SHOP))]


def design_of(*terms):
    return Design(family=FAMILIES["gaussian"], target=Numeric("y", "y"), scanned=terms)


def dense(block):
    return block.times(np.eye(block.starts[-1] + 1))[:, :-1].T


def test_the_columns_of_each_kind_are_the_textbooks():
    median = np.sort(X[~ABSENT])[(np.sum(~ABSENT) - 1) // 2]
    np.testing.assert_array_equal(
        PATCHY.at(VALUES["patchy"]), [np.where(ABSENT, median, X), ABSENT]
    )
    np.testing.assert_array_equal(SHOP.at(CODES), [level == SHOPS for level in "ace"])
    powers = np.vander(X, 4)
    ours = np.column_stack([np.ones(ROWS), X, CUBIC.at(X).T])
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, powers)[0], powers, atol=1e-8)


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name)
def test_the_scan_and_an_effect_get_the_same_columns(term):
    order = RNG.permutation(ROWS)
    encoded = encode(design_of(term), [BATCH[:70], BATCH[70:]], order=RowOrder.of(order))
    assert not encoded.incomplete().any()
    columns = term.products({each.name: each.at(VALUES[each.base.name]) for each in term.variables})
    np.testing.assert_allclose(dense(encoded.block), columns[:, order], atol=1e-12)
    assert len(set(term.column_names())) == term.width == len(columns)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u4", "u8", "?"])
def test_numbers_are_read_from_any_slice_with_or_without_nulls(dtype):
    stored = (10 * X).astype(dtype)
    for absent in ABSENT, np.zeros(ROWS, bool):
        values, expected = pa.array(stored, mask=absent), np.where(absent, np.nan, stored)
        for start, end in (0, ROWS), (3, 4), (5, 131), (8, 16), (67, ROWS), (9, 9):
            found = numbers(values[start:end])
            assert found.dtype == float
            np.testing.assert_array_equal(found, expected[start:end])


def test_each_dictionary_gives_its_own_codes_however_they_alternate():
    rng, shop = np.random.default_rng(0), replace(SHOP)
    dictionaries = [rng.permutation(["a", "c", "e", " c", "new", None]) for _ in range(12)]
    code_of = {"a": 0, "c": 1, " c": 1, "e": 2, "new": UNKNOWN_CODE, None: MISSING_CODE}
    for turn in rng.integers(12, size=60):
        indices = pa.array(rng.integers(6, size=ROWS), mask=ABSENT)
        values = pa.DictionaryArray.from_arrays(indices, pa.array(dictionaries[turn]))
        codes = shop.codes(ColumnReader(pa.record_batch({"shop": values})))
        assert codes.tolist() == [code_of[value] for value in values.to_pylist()]
        codes[:] = 0  # as the encoder may
    assert b"new" not in pickle.dumps(shop)


def test_every_kind_comes_back_from_the_stored_form():
    target = Binary("y", "y", kind="text", outcomes=("no", "yes"))
    roles = {"target": target, "size": NUMBER, "offset": LOGARITHM, "usual_exposure": 4.0}
    nominal = NominalDispersion(counted=False, effective_weight=0.3)
    family = replace(FAMILIES["tweedie"], power=1.2)
    design = replace(design_of(*TERMS), family=family, nominal_dispersion=nominal, **roles)
    assert StoredDesign(**StoredDesign.of(design).model_dump()).restore() == design


def test_a_yes_or_no_target_tells_a_third_label_from_a_missing_one():
    reader = ColumnReader(pa.record_batch({"y": ["yes", "no", "maybe", None]}))
    values = Binary("y", "y", outcomes=("no", "yes")).read(reader)
    np.testing.assert_array_equal(values, [1, 0, 2, np.nan])


def test_widened_moments_are_those_of_the_wider_design():
    narrow = design_of(Term((SHOP,)), Term((NUMBER,)), Term((SHOP, NUMBER)), Term((LOGARITHM,)))
    more_shops = replace(SHOP, levels=("a", "b", "c", "d", "e"), missing_indicator=True)
    wide = narrow.with_variables([more_shops, replace(NUMBER, missing_indicator=True), LOGARITHM])
    column_map = narrow.map_onto(wide)
    origin = np.zeros(narrow.width + 1)
    origin[[0, 1, -1]] = 1.0, 0.2, 0.5
    centring = Centring(origin, np.zeros(narrow.width))
    wide_centring = column_map.widen_centring(centring)
    block = encode(narrow, [BATCH], origin).block
    wide_block = encode(wide, [BATCH], wide_centring.origin).block

    widened = column_map.widen_moments(centring.moments(Sums.of(block)), wide_centring)
    direct = wide_centring.moments(Sums.of(wide_block))
    np.testing.assert_allclose(widened.centre, direct.centre, atol=1e-12)
    np.testing.assert_allclose(widened.cross, direct.cross, atol=1e-9)
    predictor = LinearPredictor(RNG.normal(size=narrow.width), 2.0)
    wide_eta = column_map.widen_predictor(predictor).eta(wide_block)
    np.testing.assert_allclose(wide_eta, predictor.eta(block))
