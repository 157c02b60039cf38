import type { Socket } from "node:net";
import { type AddressTest, networkOf, peerAddress } from "./addresses.js";

// Shares out a listener's connections. An address may hold any number while there is room, as a NAT or a proxy needs to.

/** Of one worker, on each port. With a megabyte each, they bound its memory. */
export const maximumConnections = 2000;

/** The connections of one address or IPv6 /64, oldest first. */
type Share = Set<Socket>;

export interface Dropped {
  readonly address: string;
  /** How many connections its network held. */
  readonly connections: number;
}

export class Connections {
  private readonly shares = new Map<string, Share>();
  /** Those of proxies and gateways, each of which stands for many clients. */
  private readonly spared: Share = new Set();
  private readonly releases = new Map<Socket, () => void>();
  private readonly isSpared: AddressTest;
  private readonly maximum: number;

  constructor(isSpared: AddressTest, maximum = maximumConnections) {
    this.isSpared = isSpared;
    this.maximum = maximum;
  }

  private hold(socket: Socket): Share {
    const address = peerAddress(socket);
    const network = networkOf(address);
    const share = this.isSpared(address) ? this.spared : (this.shares.get(network) ?? new Set());
    if (share !== this.spared) this.shares.set(network, share);
    share.add(socket);
    const release = (): void => {
      if (!this.releases.delete(socket)) return;
      share.delete(socket);
      if (share.size === 0 && share !== this.spared) this.shares.delete(network);
    };
    this.releases.set(socket, release);
    socket.once("close", release);
    return share;
  }

  /** The largest, but the newcomer's own unless another is larger, since a swap would help nobody. */
  private shareToCut(own: Share): Share {
    let largest = own;
    for (const share of this.shares.values()) if (largest === this.spared || share.size > largest.size) largest = share;
    return largest;
  }

  /** If the listener is full, it closes this connection or the oldest of the address that holds most, and says which. */
  admit(socket: Socket): Dropped | undefined {
    const own = this.hold(socket);
    if (this.releases.size <= this.maximum) return undefined;
    const share = this.shareToCut(own);
    const [loser = socket] = share === own ? [socket] : share;
    const dropped = { address: peerAddress(loser), connections: share.size };
    // Its "close" comes later, and more connections may arrive before that.
    this.releases.get(loser)?.();
    loser.destroy();
    return dropped;
  }
}
