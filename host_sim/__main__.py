"""The entry point of the `bms` command, which `python -m host_sim` also runs."""


def run() -> int:
    try:
        from host_sim.cli import main  # here, so that a Ctrl-C during the imports shows no traceback

        return main()
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    raise SystemExit(run())
