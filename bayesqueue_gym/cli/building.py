"""The ``compile`` command."""


def compile_ahead() -> None:
    """Compile all of the package's code now, on every core, and not on first use."""
    from bayesqueue_gym.experiments.catalogue.building import compile_everything

    compile_everything()
    print("Everything is compiled.")
