"""Whether a program that is linear over the real numbers is so over the complex numbers too."""

from collections.abc import Hashable

import numpy as np

from jaxfem.core import Staged, digest, operations_within

_SPLITTING = frozenset({"conj", "real", "imag"})


def is_holomorphic(staged: Staged, inputs: set[int]) -> bool:
    """In these inputs. It may deny that of a program that is, but never the reverse.

    Newer versions of JAX multiply a complex number by a real one part by part. So two parts may be
    split, if the same is done to each and they are joined again. Value numbering tells that.
    """
    program, numbering = staged.program, dict[Hashable, int]()
    constants = program.literals | dict(zip(program.number_slots, staged.numbers))
    values: dict[int, Hashable] = {
        slot: digest(x) if isinstance(x, np.ndarray) else ("object", id(x))
        for slot, x in constants.items()
    }
    splits = dict.fromkeys(inputs, frozenset[str]())  # Not yet undone, in all that depends on them.
    for step in program.steps:
        name, operands = step.primitive.name, [values.get(slot, slot) for slot in step.inputs]
        if before := [splits[slot] for slot in step.inputs if slot in splits]:
            own = _SPLITTING.intersection([name])
            if not _SPLITTING.isdisjoint(operations_within(step.params)):
                return False
            joins = name == "complex" and before == [{"real"}, {"imag"}] and len({*operands}) == 1
            splits |= dict.fromkeys(step.outputs, frozenset() if joins else own.union(*before))
            name = "part" if own else name
        number = numbering.setdefault((name, str(step.params), *operands), len(numbering))
        values |= {slot: (number, k) for k, slot in enumerate(step.outputs)}
    return not any(splits.get(slot) for slot in program.outputs)
