"""``python -m calibro_jax``."""

import sys

from calibro_jax._cli import main

if __name__ == "__main__":
    sys.exit(main())
