"""python -m gopt_cvx.cli"""

from gopt_cvx.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
