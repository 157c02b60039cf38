import { der } from "asn1js";
import { accepts, type Codec, checkTag, type Infer, readOnly } from "./codec.js";
import {
  type Cursor,
  constructedBit,
  contextClass,
  describeTag,
  Fault,
  inField,
  type Mode,
  withTag,
  writeElement,
} from "./element.js";

interface Optional<T> extends Codec<T> {
  readonly optional: true;
}

interface Defaulted<T> extends Codec<T> {
  readonly fallback: T;
}

export function optional<T>(codec: Codec<T>): Optional<T> {
  return { ...codec, optional: true };
}

export function withDefault<T extends boolean | number>(codec: Codec<T>, fallback: T): Defaulted<T> {
  return { ...codec, fallback };
}

type Fields = Readonly<Record<string, Codec<unknown>>>;
type OptionalNames<F> = { [K in keyof F]: F[K] extends { optional: true } ? K : never }[keyof F];
type Shape<F> = { readonly [K in Exclude<keyof F, OptionalNames<F>>]: Infer<F[K]> } & {
  readonly [K in OptionalNames<F>]?: Infer<F[K]>;
};

/** A field, in the one shape that keeps reading fast. */
interface Field {
  readonly name: string;
  readonly codec: Codec<unknown>;
  readonly isOptional: boolean;
  readonly fallback: unknown;
}

function readField({ codec, isOptional, fallback }: Field, cursor: Cursor, mode: Mode): unknown {
  const tag = cursor.peekTag();
  if (tag === undefined || !accepts(codec, tag)) {
    if (isOptional) return fallback;
    if (tag === undefined) throw new Fault("the field is missing");
    checkTag(codec, tag);
  }
  const value = codec.read(cursor.next(), mode);
  if (mode === "strict" && fallback !== undefined && value === fallback)
    throw new Fault("a default value must be left out");
  return value;
}

export function sequence<F extends Fields>(fields: F): Codec<Shape<F>> {
  const list = Object.entries(fields).map(([name, given]): Field => {
    const fallback = "fallback" in given ? given.fallback : undefined;
    const { tags, read, write } = given;
    return { name, codec: { tags, read, write }, isOptional: "optional" in given || fallback !== undefined, fallback };
  });
  return {
    tags: [0x30],
    read(element, mode) {
      const cursor = element.open(mode);
      const result: Record<string, unknown> = {};
      for (const field of list) {
        try {
          const value = readField(field, cursor, mode);
          if (value !== undefined) result[field.name] = value;
        } catch (error) {
          inField(field.name, error);
        }
      }
      const extra = cursor.peekTag();
      if (extra !== undefined) throw new Fault(`${describeTag(extra)} is unknown or out of order here`);
      return result as Shape<F>;
    },
    write(record) {
      const parts: Buffer[] = [];
      for (const { name, codec, fallback } of list) {
        const value = (record as Record<string, unknown>)[name];
        if (value !== undefined && value !== fallback) parts.push(codec.write(value));
      }
      return writeElement(0x30, parts);
    },
  };
}

function collection<T>(tag: 0x30 | 0x31, item: Codec<T>, minimum: number): Codec<readonly T[]> {
  const sorted = tag === 0x31;
  return {
    tags: [tag],
    read(list, mode) {
      const cursor = list.open(mode);
      const values: T[] = [];
      const encodings: Buffer[] = [];
      try {
        while (cursor.remaining > 0) {
          const element = cursor.next();
          checkTag(item, element.tag);
          values.push(item.read(element, mode));
          if (sorted) encodings.push(element.bytes);
        }
      } catch (error) {
        inField(`[${values.length}]`, error);
      }
      if (mode === "strict") {
        if (values.length < minimum) throw new Fault("the list is empty");
        const issue = encodings.length > 1 ? der.checkSetOfOrder(encodings) : undefined;
        if (issue !== undefined) throw new Fault(issue.message);
      }
      return values;
    },
    write(values) {
      const parts = values.map((value) => item.write(value));
      return writeElement(tag, sorted ? parts.sort(der.compareSetOfElements) : parts);
    },
  };
}

export function sequenceOf<T>(item: Codec<T>, minimum: 0 | 1 = 0): Codec<readonly T[]> {
  return collection(0x30, item, minimum);
}

export function setOf<T>(item: Codec<T>, minimum: 0 | 1 = 0): Codec<readonly T[]> {
  return collection(0x31, item, minimum);
}

type Chosen<F> = { [K in keyof F]: { readonly kind: K; readonly value: Infer<F[K]> } }[keyof F];

export function choice<F extends Fields>(alternatives: F): Codec<Chosen<F>> {
  const byTag = new Map(
    Object.entries(alternatives).flatMap(([kind, codec]) =>
      (codec.tags ?? []).map((tag) => [tag, { kind, codec }] as const),
    ),
  );
  return {
    tags: [...byTag.keys()],
    read(element, mode) {
      const found = byTag.get(element.tag);
      if (found === undefined) throw new Fault(`${describeTag(element.tag)} is not one of the alternatives`);
      try {
        return { kind: found.kind, value: found.codec.read(element, mode) } as Chosen<F>;
      } catch (error) {
        return inField(found.kind, error);
      }
    },
    write: ({ kind, value }) => (alternatives[kind] as Codec<unknown>).write(value),
  };
}

export function explicit<T>(number: number, codec: Codec<T>): Codec<T> {
  const tag = contextClass | constructedBit | number;
  return {
    tags: [tag],
    read: (element, mode) => readOnly(codec, element.open(mode), mode),
    write: (value) => writeElement(tag, [codec.write(value)]),
  };
}

export function implicit<T>(number: number, codec: Codec<T>): Codec<T> {
  const [inner, ...others] = codec.tags ?? [];
  if (inner === undefined || others.length > 0) throw new TypeError("A CHOICE or an ANY takes an explicit tag");
  const tag = contextClass | (inner & constructedBit) | number;
  return {
    tags: [tag],
    read: (element, mode) => codec.read(element.as(inner), mode),
    write: (value) => withTag(codec.write(value), tag),
  };
}
