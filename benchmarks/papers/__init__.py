"""The experiments of the papers whose methods torchadmm implements. Run `python -m benchmarks.papers`."""

# Each is a module of this package with `run(settings: Settings) -> list[Claim]`.
EXPERIMENTS: list[str] = [
    "geni",
    "zhou_pan",
    "deng_yin",
    "maia",
]
