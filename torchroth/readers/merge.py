"""Join batches from several files, and keep every name unique."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from torchroth._util.text import listing
from torchroth.data.batch import Cloud, PointBatch
from torchroth.readers.formats.geojson import with_default_plane
from torchroth.readers.pictures.planes import Picture
from torchroth.readers.sources import Item
from torchroth.readers.tables.records import typed


def merge(parts: Sequence[tuple[Item, PointBatch]], notices: list[str]) -> PointBatch:
    """If any name recurs from item to item, all names start with their item's label."""
    uses = Counter(name for _, batch in parts for name in {cloud.name for cloud in batch.clouds})
    recurs = max(uses.values()) > 1
    image_uses = Counter(key for _, batch in parts for key in batch.images)
    clouds, images = [], {}
    for item, batch in parts:
        keys = {key: key if image_uses[key] == 1 else f"{item.label}/{key}" for key in batch.images}
        images.update({keys[key]: picture for key, picture in batch.images.items()})
        for cloud in batch.clouds:
            name = cloud.name
            if recurs:
                is_own = (
                    len(batch) == 1 and not batch.images and f"/{item.label}".endswith(f"/{name}")
                )
                name = item.label if is_own else f"{item.label}/{name}"
            image = cloud.image and keys.get(cloud.image, cloud.image)
            group = cloud.group or item.group
            if image != cloud.image and "image" in cloud.implied:
                cloud = replace(cloud, attributes={**cloud.attributes, "image": image})
            is_same = (name, image, group) == (cloud.name, cloud.image, cloud.group)
            clouds.append(cloud if is_same else replace(cloud, name=name, image=image, group=group))
    unique = _number_repeats(clouds, notices)
    if len(parts) > 1 and all(item.where.lower().endswith(".geojson") for item, _ in parts):
        unique = with_default_plane(unique)
    return PointBatch(unique, images)


def on_page(batch: PointBatch, picture: Picture) -> PointBatch:
    """One page's shapes, named `page/label`, with the page's position and the label as columns."""
    clouds = [
        replace(
            cloud,
            name=f"{picture.page}/{cloud.name}",
            image=f"{cloud.image}/{picture.page}",
            attributes={**picture.position, "label": label, **cloud.attributes},
        )
        for cloud, label in zip(batch.clouds, typed([cloud.name for cloud in batch.clouds]))
    ]
    images = {f"{key}/{picture.page}": image for key, image in batch.images.items()}
    return PointBatch(tuple(clouds), images, batch.notices)


def _number_repeats(clouds: list[Cloud], notices: list[str]) -> tuple[Cloud, ...]:
    taken = {cloud.name for cloud in clouds}
    seen: Counter[str] = Counter()
    unique = []
    for cloud in clouds:
        seen[cloud.name] += 1
        if seen[cloud.name] > 1:
            while (name := f"{cloud.name} ({seen[cloud.name]})") in taken:
                seen[cloud.name] += 1
            taken.add(name)
            cloud = replace(cloud, name=name)
        unique.append(cloud)
    if repeated := [name for name, count in seen.items() if count > 1]:
        notices.append(
            f"Shapes that share a name were numbered (2), (3), ...: {listing(repeated)}."
        )
    return tuple(unique)
