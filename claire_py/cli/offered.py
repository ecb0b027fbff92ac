"""The options of the command that is running, which alone its messages may advise."""

flags = set[str]()


def again() -> str:
    return "go on with --resume" if "--resume" in flags else "run it again"
