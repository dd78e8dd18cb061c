"""The check of `settings.MIDDLEWARE`, made when Django loads it."""

from __future__ import annotations

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import import_string

_PACKAGE = "resilience_kit.adapters.django"
HOW_TO_INSTALL = (
    f"Put '{_PACKAGE}.KitMiddleware' first in MIDDLEWARE, and '{_PACKAGE}.GuardMiddleware' last."
)

# Django's one middleware that belongs behind the guards, since it answers in the view's place.
_PAGE_CACHE = "django.middleware.cache.FetchFromCacheMiddleware"


def check_order() -> None:
    """Other packages may stand outside the two, since tracers and profilers insist on that."""
    paths = list(settings.MIDDLEWARE)
    first, last = _position_of("KitMiddleware", paths), _position_of("GuardMiddleware", paths)
    for path in paths[last + 1 :]:
        if path == paths[first] or (path.startswith("django.") and path != _PAGE_CACHE):
            raise ImproperlyConfigured(f"{path} comes after GuardMiddleware. {HOW_TO_INSTALL}")


def _position_of(name: str, paths: list[str]) -> int:
    wanted = import_string(f"{_PACKAGE}.{name}")
    ancestries = [getattr(import_string(path), "__mro__", ()) for path in paths]
    found = [position for position, classes in enumerate(ancestries) if wanted in classes]
    if len(found) != 1:
        problem = "is there more than once" if found else "is missing"
        raise ImproperlyConfigured(f"{name} {problem}. {HOW_TO_INSTALL}")
    return found[0]
