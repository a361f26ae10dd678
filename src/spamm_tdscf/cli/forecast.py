"""How long the present phase of a run will still take."""

WORTH_SAYING = 30  # seconds left
TOO_EARLY = 0.1  # of the way; the first steps say little of the pace


class Forecast:
    """Each iteration states its `distance` from the end, in a measure that falls about evenly."""

    def __init__(self) -> None:
        self._phase, self._distance, self._start = "", 0.0, 0.0

    def time_left(self, phase: str, distance: float, now: float) -> str:
        """Words to end a line of progress, or none."""
        if phase != self._phase or distance >= self._distance:
            self._phase, self._distance, self._start = phase, distance, now
            return ""
        done = 1 - max(distance, 0) / self._distance if self._distance > 0 else 1
        seconds = (now - self._start) * (1 - done) / done
        is_useful = seconds > WORTH_SAYING and done > TOO_EARLY
        return f"; {done:.0%} done, about {seconds / 60:.0f} min left" if is_useful else ""
