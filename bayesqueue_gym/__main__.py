"""``python -m bayesqueue_gym`` is the ``bayesqueue`` command."""

from bayesqueue_gym.cli.app import main

if __name__ == "__main__":
    main()
