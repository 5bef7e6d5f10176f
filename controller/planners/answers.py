"""What a planner may return, in the forms that people write, and what is wrong with anything else."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from chargectl.config.errors import suggest
from chargectl.controller.planners.problem import Schedule, SetRun
from chargectl.model.arrays import Bools

_FORMS = "Return the chargers to switch on (as ids, indices or booleans; [] for none), or a Schedule"


class WrongAnswer(Exception):
    """Its text follows the word "returned"."""


def read_answer(answer: Any, ids: Sequence[str]) -> Schedule | Bools:
    """A whole schedule, or only the next set. A list of sets is a schedule with a period for each."""
    if isinstance(answer, Schedule):
        return _checked(answer, ids)
    if not _is_collection(answer) or isinstance(answer, Set | range):
        return _read_set(answer, ids)
    items = list(answer)
    if not items or not all(map(_is_collection, items)):
        return _read_set(items, ids)
    schedule = Schedule()
    for item in items:
        on, periods = item if isinstance(item, SetRun) else (item, 1)
        schedule.append(_read_set(on, ids), periods)
    return _checked(schedule, ids)


def _checked(schedule: Schedule, ids: Sequence[str]) -> Schedule:
    if not isinstance(schedule.runs, Iterable):
        raise WrongAnswer(f"a Schedule whose runs are {_shown(schedule.runs)}. Build it with append")
    runs = []
    for run in schedule.runs:
        if not isinstance(run, tuple | list) or len(run) != 2 or not _is_collection(run[0]):
            raise WrongAnswer(f"a Schedule with the run {_shown(run)}. Build it with append(on, periods)")
        on, periods = run
        if not _is_count(periods):
            raise WrongAnswer(
                f"a Schedule that keeps a set for {_shown(periods)} periods. Give a whole number"
            )
        if periods:
            runs.append(SetRun(_read_set(on, ids, in_schedule=True), int(periods)))
    if schedule.lower_bound is not None and not _is_count(schedule.lower_bound):
        raise WrongAnswer(
            f"a Schedule whose lower_bound is {_shown(schedule.lower_bound)}. Give a whole number"
        )
    bound = None if schedule.lower_bound is None else int(schedule.lower_bound)
    return replace(schedule, runs=runs, lower_bound=bound)


def _read_set(answer: Any, ids: Sequence[str], in_schedule: bool = False) -> Bools:
    """Within a Schedule, one number for each charger is always read as booleans, never as indices."""
    if isinstance(answer, np.ndarray) and answer.dtype == bool and answer.shape == (len(ids),):
        return answer.copy()
    if isinstance(answer, np.ndarray | np.generic):
        answer = answer.tolist()
    if isinstance(answer, str | int) and not isinstance(answer, bool):
        answer = {answer}
    if not _is_collection(answer):
        raise WrongAnswer(f"{_shown(answer)}. {_FORMS}")
    items = [item.item() if isinstance(item, np.generic) else item for item in answer]
    if all(isinstance(item, str) for item in items):
        return _from_ids(items, ids)
    if all(isinstance(item, bool) for item in items):
        if len(items) != len(ids):
            raise WrongAnswer(f"{len(items)} booleans for {len(ids)} chargers. Give one for each charger")
        return np.array(items)
    if not all(isinstance(item, Real) for item in items):
        raise WrongAnswer(f"{_shown(items)}, which is not a set of chargers. {_FORMS}")
    one_each = len(items) == len(ids) and not isinstance(answer, Set | range)
    if one_each and in_schedule:
        return np.array(items, bool)
    return _from_numbers(items, len(ids), may_be_flags=one_each)


def _from_ids(names: list[str], ids: Sequence[str]) -> Bools:
    for name in names:
        if name not in ids:
            cure = suggest(name, ids).removesuffix(".")
            raise WrongAnswer(f"{_shown(name)}, which is not a charger's id. {cure}")
    return np.array([charger in names for charger in ids])


def _from_numbers(numbers: list[Any], count: int, *, may_be_flags: bool) -> Bools:
    whole = all(isinstance(number, Integral) for number in numbers)
    if may_be_flags and set(numbers) <= {0, 1}:
        if whole and sorted(numbers) == list(range(count)):
            raise WrongAnswer(
                f"{numbers}, which could be indices, or 0 and 1 for off and on. Give booleans or ids"
            )
        return np.array(numbers, bool)
    if not whole:
        raise WrongAnswer(f"{_shown(numbers)}, and a charger can only be on or off. {_FORMS}")
    if outside := [number for number in numbers if not 0 <= number < count]:
        raise WrongAnswer(f"the index {outside[0]}, and the chargers count from 0 to {count - 1}")
    if len(set(numbers)) < len(numbers) and set(numbers) <= {0, 1}:
        raise WrongAnswer(f"{len(numbers)} zeros and ones for {count} chargers. Give one for each charger")
    return np.isin(np.arange(count), numbers)


def _is_collection(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _is_count(value: Any) -> bool:
    return isinstance(value, Real) and float(value) >= 0 and float(value).is_integer()


def _shown(value: Any) -> str:
    return reprlib.repr(value)
