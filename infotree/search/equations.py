"""Solving the linear equations of a graph of states, at a cost that follows its edges."""

import heapq

import numpy as np

_SMALL = 1024  # so many unknowns are solved as a matrix, which takes milliseconds
_MOST_FILL = 256  # the new edges that eliminating one state may add; a tangle of states is quicker as a matrix


def solve(
    counts: np.ndarray, sources: np.ndarray, targets: np.ndarray, weights: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    """Return the values v for which `counts[s] * v[s]` is `totals[s]` plus `weight * v[target]` for each edge from s.

    A large graph is mostly chains, whose states are eliminated one by one. Only what is left becomes a matrix.
    """
    if len(counts) <= _SMALL:
        return _solve_as_matrix(counts, sources, targets, weights, totals)
    graph = _Graph(counts, sources, targets, weights, totals)
    eliminated = graph.eliminate_sparse_states()
    left, values = np.setdiff1d(np.arange(len(counts)), eliminated), np.zeros(len(counts))
    edges = np.array([(state, *edge) for state in left for edge in graph.onward[state].items()]).reshape(-1, 3)
    sources, targets = np.searchsorted(left, edges[:, :2]).T
    counts, totals = np.take(graph.counts, left), np.take(graph.totals, left)
    values[left] = _solve_as_matrix(counts, sources, targets, edges[:, 2], totals)
    for state in reversed(eliminated):
        onward = sum(weight * values[target] for target, weight in graph.onward[state].items())
        values[state] = (graph.totals[state] + onward) / graph.counts[state]
    return values


def _solve_as_matrix(
    counts: np.ndarray, sources: np.ndarray, targets: np.ndarray, weights: np.ndarray, totals: np.ndarray
) -> np.ndarray:
    equations = np.diag(counts.astype(float))
    np.subtract.at(equations, (sources, targets), weights)
    return np.linalg.solve(equations, totals)


class _Graph:
    """The equations as a dict of edges for each state. An edge from a state to itself lowers its count."""

    def __init__(
        self, counts: np.ndarray, sources: np.ndarray, targets: np.ndarray, weights: np.ndarray, totals: np.ndarray
    ) -> None:
        self.counts: list[float] = counts.tolist()
        self.totals: list[float] = totals.tolist()
        self.onward: list[dict[int, float]] = [{} for _ in self.counts]
        self._inward: list[set[int]] = [set() for _ in self.counts]
        for edge in zip(sources.tolist(), targets.tolist(), weights.tolist(), strict=True):
            self._add(*edge)

    def eliminate_sparse_states(self) -> list[int]:
        """Eliminate the states that add fewest edges first, until all would add too many. Return them in order."""
        queue, eliminated = sorted((self._fill(state), state) for state in range(len(self.counts))), []
        while queue:
            fill, state = heapq.heappop(queue)
            if self._fill(state) > fill:
                heapq.heappush(queue, (self._fill(state), state))
            elif self._fill(state) <= _MOST_FILL:
                self._eliminate(state)
                eliminated.append(state)
        return eliminated

    def _fill(self, state: int) -> int:
        return len(self._inward[state]) * len(self.onward[state])

    def _eliminate(self, state: int) -> None:
        """Substitute a state's equation into those that refer to it. Its own stays, to give its value in the end."""
        for target in self.onward[state]:
            self._inward[target].remove(state)
        for source in self._inward[state]:
            share = self.onward[source].pop(state) / self.counts[state]
            self.totals[source] += share * self.totals[state]
            for target, weight in self.onward[state].items():
                self._add(source, target, share * weight)

    def _add(self, source: int, target: int, weight: float) -> None:
        if source == target:
            self.counts[source] -= weight
        else:
            self.onward[source][target] = self.onward[source].get(target, 0.0) + weight
            self._inward[target].add(source)
