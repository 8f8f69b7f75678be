"""The two outcomes of a yes-or-no target, and what becomes of any other label.

Rows with another label are left out. The danger is that they are the events, so the outcomes are
never guessed from a close count, and such labels are always named.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from dcbms.errors import DcbmsError
from dcbms.notices import Notice
from dcbms.passes.profile import ColumnProfile
from dcbms.settings import Settings
from dcbms.stats.families import is_automatic
from dcbms.terms.bases import Binary, Categorical
from dcbms.terms.labels import level_order, outcome_key
from dcbms.text import by_column, counted, listed, nearest

MOST_IMPOSSIBLE = 0.05
"""A larger share of targets that the family cannot have means that the family is wrong."""

_CLOSE_COUNT = 0.5  # of the second commonest label's rows
_MANY_STRAYS = 0.1  # of the rarer outcome's rows


def settle_outcomes(
    target: Categorical, profile: ColumnProfile, settings: Settings
) -> tuple[Binary, list[Notice]]:
    """Turn a categorical whose values were counted into a yes-or-no target."""
    values = profile.levels[target.name]
    if values is None:
        raise _too_many_values_error(target, "very many values", settings)
    counts = target.new_levels(values)
    if len(counts) == 2:  # however they are spelled
        first, second = sorted(counts, key=level_order)
    else:
        counts = _merge_spellings(counts)
        first, second = _choose_pair(target, counts, settings)

    binary = Binary(target.name, target.column, kind=target.kind, outcomes=(first, second))
    if settings.positive is not None:
        event = binary.outcome_named(settings.positive)
        if event is None:
            raise DcbmsError(
                f"`positive` is {settings.positive!r}, but the values of {target.name!r} are"
                f" {listed([first, second])}.{nearest(settings.positive, [first, second])}"
            )
        if event == 0:
            binary = replace(binary, outcomes=(second, first))
    return binary, list(about_other_labels(binary, values))


def _merge_spellings(counts: Counter[str]) -> Counter[str]:
    """Count the spellings of one outcome, such as Yes, yes and Y, as the commonest of them."""
    label_of_key: dict[str, str] = {}
    merged: Counter[str] = Counter()
    for label, rows in counts.most_common():
        merged[label_of_key.setdefault(outcome_key(label), label)] += rows
    return merged


def _choose_pair(target: Categorical, counts: Counter[str], settings: Settings) -> list[str]:
    """Choose among any number of labels: `positive` and the commonest other, or no and yes."""
    ranked = [label for label, _ in counts.most_common()]
    if len(ranked) == 1:
        raise DcbmsError(
            f"The target {target.name!r} is constant (always {ranked[0]!r}), so there is nothing to"
            " explain."
        )
    by_key = {outcome_key(label): label for label in ranked}
    event = None if settings.positive is None else by_key.get(outcome_key(settings.positive))
    no_and_yes = [by_key[key] for key in ("0", "1") if key in by_key]
    if len(no_and_yes) == 2 and event in (None, *no_and_yes):
        pair = no_and_yes
    elif event:
        pair = [event, next(label for label in ranked if label != event)]
    else:
        pair = ranked[:2]

    if counts.total() - sum(counts[label] for label in pair) > MOST_IMPOSSIBLE * counts.total():
        raise _too_many_values_error(target, f"{len(ranked):,} values ({listed(ranked)})", settings)
    guessed = not event and pair is not no_and_yes
    if guessed and len(ranked) > 2 and counts[ranked[2]] > _CLOSE_COUNT * counts[ranked[1]]:
        raise DcbmsError(
            f"The target {target.name!r} has more than two labels ({by_column(counts)}), and it is"
            " not clear which is the event. Name it with `positive`."
        )
    return sorted(pair, key=lambda label: level_order(outcome_key(label)))


def _too_many_values_error(target: Categorical, found: str, settings: Settings) -> DcbmsError:
    if is_automatic(settings.family):
        return DcbmsError(
            f"`target` must be a numeric column, but {target.name!r} holds text with {found}."
            " Text with just two is a yes-or-no target."
        )
    return DcbmsError(
        f"A binomial target has two values or is a share from 0 to 1, but {target.name!r} has"
        f" {found}. For counts of successes, set `trials`."
    )


def about_other_labels(target: Binary, values: Counter[str | None]) -> Iterator[Notice]:
    """Name the labels among these counted values that are neither outcome.

    They are refused if they stand where one outcome has no row, since they are then likely to be
    its new spelling.
    """
    by_outcome, others = [0, 0], Counter[str]()
    for label, rows in values.items():
        if label is None:
            continue
        outcome = target.outcome_named(label)
        if outcome is None:
            others[label] += rows
        else:
            by_outcome[outcome] += rows
    if not others:
        return
    no, yes = target.outcomes
    if not all(by_outcome):
        absent = target.outcomes[by_outcome.index(0)]
        raise DcbmsError(
            f"The target {target.name!r} is {no!r} or {yes!r} in the fit. The new rows have no"
            f" {absent!r}, but have {listed(others)}. Write the outcomes as before, or leave those"
            " rows out with `where`."
        )
    yield Notice(
        "impossible-targets",
        f"Screened out {counted(others.total(), 'row')} in which {target.name!r} is neither {no!r}"
        f" nor {yes!r}: {by_column(others)}. If those are outcomes, spell them as one of the two.",
        serious=others.total() > _MANY_STRAYS * min(by_outcome),
    )
