"""What the text of a compiled program says of its launches, its constants and its exchanges."""

import math
import re

_COLLECTIVE = r" (?:all-to-all|all-reduce|all-gather|collective-permute|reduce-scatter)(?:-done)?\("


class Program:
    def __init__(self, compiled):
        self.compiled, self.lines, self.computations = compiled, compiled.as_text().splitlines(), {}
        for line in self.lines:
            if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
                lines = self.computations["entry" if header[1] else header[2]] = []
            elif self.computations:
                lines.append(line)

    def launches(self, iterations):
        """Kernels, library calls and copies in one run, by the costlier side of every branch.

        A loop of unknown length runs once if it holds another such, and `iterations` times if not.
        """
        return self._sum("entry", _is_launch, iterations)

    def memory(self):
        """The bytes of one device: arguments, results, working memory and constants."""
        plan = self.compiled.memory_analysis()
        results = plan.output_size_in_bytes - plan.alias_size_in_bytes
        return plan.argument_size_in_bytes + results + plan.temp_size_in_bytes + self.constants()

    def constants(self):
        return sum(_bytes(line, r" constant\(") for line in self.lines)

    def iteration(self):
        """The launches, the collectives, and the bytes that a device receives in the latter.

        They are those of the busiest innermost loop of unknown length: the Krylov method's.
        """
        loops = [x for x in self.lines if _is_open(x) and not self._holds_open(x)]
        measures = {
            "launches": _is_launch,
            "collectives": lambda line: bool(re.search(_COLLECTIVE, line)),
            "bytes": lambda line: _bytes(line, _COLLECTIVE),
        }
        return {
            name: max(self._sum(body, measure, 1) for loop in loops for body in _called(loop))
            for name, measure in measures.items()
        }

    def _sum(self, name, measure, iterations):
        def trips(line):
            if known := re.search(r"known_trip_count\D+(\d+)", line):
                return int(known[1])
            return iterations if _is_open(line) and not self._holds_open(line) else 1

        def within(line):
            return max(self._sum(callee, measure, iterations) for callee in _called(line))

        own = sum(map(measure, self.computations[name]))
        return own + sum(trips(line) * within(line) for line in self._callers(name))

    def _callers(self, name):
        return [x for x in self.computations[name] if re.search(r" (while|conditional|call)\(", x)]

    def _holds_open(self, line):
        inner = [x for name in _called(line) for x in self._callers(name)]
        return any(_is_open(x) or self._holds_open(x) for x in inner)


def _called(line):
    lists = re.findall(r"(?:body|to_apply|_computations?)=(\{.*?\}|\S+)", line)
    return re.findall(r"%([\w.\-]+)", " ".join(lists))


def _is_open(line):
    return " while(" in line and "known_trip_count" not in line


def _is_launch(line):
    return bool(re.search(r" (fusion|custom-call|copy)\(", line))


def _bytes(line, operation):
    """Of the line's result, if it is such an operation."""
    result = re.search(rf" = (.*?){operation}", line)
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", result[1]) if result else []
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
        for bits, shape in arrays
    )
