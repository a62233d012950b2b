import { formatTime, SECOND_MS } from '../../../shared/util/time.ts';
import { digestKey } from '../digests.ts';
import type { BridgeDescriptors } from '../directory.ts';
import { readJoined } from './descriptor-files.ts';
import type { DescriptorStore } from './descriptor-store.ts';

const PURPOSE = '@purpose bridge\n';

/** As in tor, they share `cached-descriptors` with the relays', and an annotation tells them apart. */
export function bridgeDescriptors(store: DescriptorStore): BridgeDescriptors {
  return {
    load: () => store.load(),
    get(rsaId) {
      const stored = store.aside.get(digestKey(rsaId));
      return stored?.annotations.includes(PURPOSE) ? readJoined([stored]) : undefined;
    },
    add(text, { digest, rsaId, publishedMs }, source, nowMs) {
      const names = { digest: digestKey(digest), rsaId: digestKey(rsaId), publishedSeconds: publishedMs / SECOND_MS };
      const unused = { extraInfoDigest: '', keys: '', family: '', exitRules: '' };
      const annotations = `@downloaded-at ${formatTime(nowMs)}\n@source "${source}"\n${PURPOSE}`;
      store.setAside(
        text,
        { ...names, ...unused, annotations, start: 0, end: text.length, listedMs: nowMs },
        nowMs,
        true,
      );
    },
    clear() {
      for (const { rsaId, annotations } of store.aside.values())
        if (annotations.includes(PURPOSE)) store.dropAside(rsaId);
    },
  };
}
