"""All that we need of Ray beyond its public interface, and the reason for its upper bound in pyproject.toml.

To move that bound, check these few names against the new release, and run the tests of ``tests/actors``.
"""

import sys

ROUTABLE = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
"""Despite its name, 0 keeps Ray on loopback on every platform."""
UV_HOOK = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
_NAMESPACE = b"rec-dist"


def reread_environment() -> None:
    """Ray reads two of our variables once, on import, which may have been long ago."""
    from ray._private import ray_constants

    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool(
        ROUTABLE, sys.platform not in ("darwin", "win32")
    )
    setattr(ray_constants, UV_HOOK, ray_constants.env_bool(UV_HOOK, True))


def forget_token() -> None:
    """Ray keeps the first token that it read, and an earlier cluster had another."""
    from ray._private.authentication.authentication_token_setup import AuthenticationTokenLoader

    AuthenticationTokenLoader.instance().reset_cache()


def can_grow() -> bool:
    """Whether the cluster was joined. One that lives and dies with this program is a single node."""
    import ray

    node = ray._private.worker._global_node
    return node is None or not node.is_head()


def post(key: str, text: str) -> None:
    """Leave ``text`` with the cluster's head, in place of what was there. It needs no actor of its own."""
    from ray.experimental import internal_kv

    internal_kv._internal_kv_put(key, text.encode(errors="backslashreplace"), namespace=_NAMESPACE)


def take(key: str) -> str | None:
    """Remove and return what was posted last."""
    from ray.experimental import internal_kv

    if (text := internal_kv._internal_kv_get(key, namespace=_NAMESPACE)) is None:
        return None
    internal_kv._internal_kv_del(key, namespace=_NAMESPACE)
    return str(text.decode())
