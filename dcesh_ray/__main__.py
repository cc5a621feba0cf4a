"""`python -m dcesh_ray` is the `dcesh` command."""

from dcesh_ray.cli import main

if __name__ == "__main__":
    main()
