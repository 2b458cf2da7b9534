"""How much of the user's samples is read. Each limit is checked before the memory is taken."""

MOST_NUMBERS = 250_000_000  # 2 GB as float64, and far more than a fit uses
MOST_TEXT = 250_000_000  # bytes, which take under a minute to parse


def check_numbers(origin: str, count: int) -> None:
    if count > MOST_NUMBERS:
        raise ValueError(
            f"{origin} holds {count:,} numbers, and the limit is {MOST_NUMBERS:,}. Thin the rows."
        )


def check_text(origin: str, size: int) -> None:
    if size > MOST_TEXT:
        raise ValueError(
            f"{origin} is over the limit of {MOST_TEXT / 1e6:g} MB of text. Thin the rows, or "
            "save them with numpy.save."
        )
