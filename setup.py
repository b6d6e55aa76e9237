"""Builds the C recursions. Without a compiler the install goes on, and fits take longer."""

from setuptools import Extension, setup

NATIVE = "sklpv/_kernels/native"
HEADERS = "lanes", "predictor", "adjoint", "recursions"

setup(
    ext_modules=[
        Extension(
            "sklpv._kernels.native._recursions",
            [f"{NATIVE}/module.c"],
            depends=[f"{NATIVE}/{name}.h" for name in HEADERS],
            # The loops are vectorised by hand, and a second pass only shuffles the lanes.
            extra_compile_args=["-O3", "-fno-tree-vectorize"],
            optional=True,
        )
    ]
)
