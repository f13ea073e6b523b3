"""One line for each figure, beside its target."""


def report(name: str, value: float, most: float | None = None, least: float | None = None) -> None:
    verdict = ""
    if most is not None:
        verdict = f"target ≤ {most:g}: {'met' if value <= most else 'MISSED'}"
    if least is not None:
        verdict = f"target ≥ {least:g}: {'met' if value >= least else 'MISSED'}"
    print(f"  {name:58} {value:10.4g}  {verdict}", flush=True)


def require_agreement(name: str, distance: float, allowed: float) -> None:
    if not distance <= allowed:
        raise SystemExit(
            f"{name} differs from the reference by {distance:.2g}, so it is not timed."
        )
