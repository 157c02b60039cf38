import * as der from "../der/index.js";
import { DistributionPointName } from "../x509/extensions.js";
import { GeneralNames } from "../x509/general-name.js";
import { Time } from "../x509/time.js";
import { CertTemplate, Controls } from "./crmf.js";
import { CmpCertificate } from "./message.js";

// The values of general messages (RFC 9810 section 5.3.19).

export const CertReqTemplateContent = der.sequence({ certTemplate: CertTemplate, keySpec: der.optional(Controls) });

export const CrlStatusList = der.sequenceOf(
  der.sequence({
    source: der.choice({ dpn: der.explicit(0, DistributionPointName), issuer: der.explicit(1, GeneralNames) }),
    thisUpdate: der.optional(Time),
  }),
  1,
);

export const Crls = der.sequenceOf(der.opaqueSequence, 1);

export const RootCaKeyUpdateContent = der.sequence({
  newWithNew: CmpCertificate,
  newWithOld: der.optional(der.explicit(0, CmpCertificate)),
  oldWithNew: der.optional(der.explicit(1, CmpCertificate)),
});
