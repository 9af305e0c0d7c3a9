"""HTML in which text is escaped unless this module built it."""

from html import escape

from fnpg_cli.core.messages import plain


class Html(str):
    """Finished markup. Any operation on it gives a plain `str`, which would be escaped again."""


def tag(name: str, *children: str, **attributes: object) -> Html:
    """An attribute `class_` is written `class`, and `aria_label` `aria-label`."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(plain(str(value)))}"' for key, value in attributes.items()
    )
    return Html(f"<{name}{written}>{join(*children)}</{name}>")


def join(*children: str) -> Html:
    return Html("".join(child if isinstance(child, Html) else escape(plain(child)) for child in children))
