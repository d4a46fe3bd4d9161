"""Each of the library's programs that any test compiles is lowered for CUDA too, once in a process."""

import re

import jax

from calibro_jax._runtime import programs

LOWERED = set()


def check_every_program():
    obtain = programs.Program._obtain

    def checked(program, structure, shapes):
        try:
            programs._name((program.function, program.static, structure))
        except LookupError:  # It holds a user's function, which may call back to Python.
            return obtain(program, structure, shapes)
        functions = [
            each.__qualname__ for each in (program.function, *program.static) if callable(each)
        ]
        classes = re.findall(r"CustomNode\((\w+)", str(structure))
        kind = " ".join([*functions, *sorted(set(classes))])
        if kind not in LOWERED:
            LOWERED.add(kind)
            flat = jax.jit(
                lambda *leaves: program.function(
                    *program.static, *jax.tree.unflatten(structure, leaves)
                )
            )
            traced = flat.trace(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
            assert not re.search(r"custom_call @\w*(callback|lapack)", text), kind
        return obtain(program, structure, shapes)

    programs.Program._obtain = checked
