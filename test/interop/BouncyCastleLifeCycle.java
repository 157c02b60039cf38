import java.math.BigInteger;
import java.net.HttpURLConnection;
import java.net.URI;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.*;
import java.security.spec.ECGenParameterSpec;
import java.util.Date;
import org.bouncycastle.asn1.*;
import org.bouncycastle.asn1.cmp.*;
import org.bouncycastle.asn1.cms.ContentInfo;
import org.bouncycastle.asn1.cms.CMSObjectIdentifiers;
import org.bouncycastle.asn1.crmf.*;
import org.bouncycastle.asn1.nist.NISTObjectIdentifiers;
import org.bouncycastle.asn1.x500.X500Name;
import org.bouncycastle.asn1.x509.*;
import org.bouncycastle.cert.*;
import org.bouncycastle.cert.cmp.*;
import org.bouncycastle.cert.crmf.CertificateRequestMessageBuilder;
import org.bouncycastle.cms.*;
import org.bouncycastle.cms.jcajce.*;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.operator.*;
import org.bouncycastle.operator.jcajce.*;
import org.bouncycastle.pkcs.jcajce.*;

/** Sends what OpenSSL 3.0 cannot, and prints what Bouncy Castle makes of the answers. */
public class BouncyCastleLifeCycle {
  static String url;
  static char[] secret;
  static final X500Name HOST = new X500Name("CN=gw.example.org");

  record Holder(KeyPair keys, X509CertificateHolder certificate, String algorithm) {}

  public static void main(String[] arguments) throws Exception {
    Security.addProvider(new BouncyCastleProvider());
    url = arguments[0];
    String reference = arguments[1];
    secret = Files.readString(Path.of(arguments[2])).trim().toCharArray();
    var raKey = java.security.KeyFactory.getInstance("EC", "BC").generatePrivate(new java.security.spec.PKCS8EncodedKeySpec(Files.readAllBytes(Path.of(arguments[3]))));
    var ra = new Holder(new KeyPair(null, raKey), new X509CertificateHolder(Files.readAllBytes(Path.of(arguments[4]))), "SHA256withECDSA");

    Holder holder = enrolWithPbmac1(reference);
    for (String type : new String[] {"RSA", "EC"}) indirectProof(holder, type);
    generalMessages(holder);
    nested(ra, holder);
    crossCertify(ra);
  }

  static byte[] nonce() {
    byte[] bytes = new byte[16];
    new SecureRandom().nextBytes(bytes);
    return bytes;
  }

  static KeyPair keys(String type) throws Exception {
    var generator = KeyPairGenerator.getInstance(type, "BC");
    if (type.equals("EC")) generator.initialize(new ECGenParameterSpec("P-256"));
    else generator.initialize(2048);
    return generator.generateKeyPair();
  }

  static ContentSigner signer(String algorithm, KeyPair keys) throws Exception {
    return new JcaContentSignerBuilder(algorithm).setProvider("BC").build(keys.getPrivate());
  }

  static CertificateRequestMessageBuilder request(X500Name subject, KeyPair keys) {
    return new CertificateRequestMessageBuilder(BigInteger.ZERO).setSubject(subject).setPublicKey(SubjectPublicKeyInfo.getInstance(keys.getPublic().getEncoded()));
  }

  static PKIBody body(int type, CertificateRequestMessageBuilder request) throws Exception {
    return new PKIBody(type, new CertReqMessages(request.build().toASN1Structure()));
  }

  static ProtectedPKIMessageBuilder message(X500Name sender, byte[] transaction, PKIBody body) {
    return new ProtectedPKIMessageBuilder(3, new GeneralName(sender), new GeneralName(new X500Name(new org.bouncycastle.asn1.x500.RDN[0])))
        .setTransactionID(transaction).setSenderNonce(nonce()).setMessageTime(new Date()).setBody(body);
  }

  static ProtectedPKIMessageBuilder implicit(ProtectedPKIMessageBuilder builder) {
    return builder.addGeneralInfo(new InfoTypeAndValue(CMPObjectIdentifiers.it_implicitConfirm, DERNull.INSTANCE));
  }

  static ProtectedPKIMessageBuilder from(Holder holder, byte[] transaction, PKIBody body) {
    return message(holder.certificate.getSubject(), transaction, body).addCMPCertificate(holder.certificate);
  }

  static PKIMessage sign(Holder holder, ProtectedPKIMessageBuilder builder) throws Exception {
    return builder.build(signer(holder.algorithm, holder.keys)).toASN1Structure();
  }

  static ProtectedPKIMessage post(PKIMessage message) throws Exception {
    var connection = (HttpURLConnection) URI.create(url).toURL().openConnection(java.net.Proxy.NO_PROXY);
    connection.setDoOutput(true);
    connection.setRequestProperty("Content-Type", "application/pkixcmp");
    connection.getOutputStream().write(message.getEncoded("DER"));
    var reply = new ProtectedPKIMessage(new GeneralPKIMessage(connection.getInputStream().readAllBytes()));
    if (reply.getBody().getType() == PKIBody.TYPE_ERROR) throw new IllegalStateException(new String(reply.getBody().getEncoded()));
    return reply;
  }

  static ProtectedPKIMessage exchange(Holder holder, ProtectedPKIMessageBuilder builder) throws Exception {
    var reply = post(sign(holder, builder));
    if (!reply.verify(new JcaContentVerifierProviderBuilder().setProvider("BC").build(reply.getCertificates()[0]))) throw new IllegalStateException("not authentic");
    return reply;
  }

  static CertOrEncCert delivered(PKIBody body) throws Exception {
    CertResponse response = CertRepMessage.getInstance(body.getContent()).getResponse()[0];
    if (response.getCertifiedKeyPair() == null) throw new IllegalStateException(new String(response.getEncoded()));
    return response.getCertifiedKeyPair().getCertOrEncCert();
  }

  static X509CertificateHolder certificate(PKIBody body) throws Exception {
    return new X509CertificateHolder(delivered(body).getCertificate().getX509v3PKCert());
  }

  static Holder enrolWithPbmac1(String reference) throws Exception {
    KeyPair keys = keys("RSA");
    var request = request(HOST, keys).setProofOfPossessionSigningKeySigner(signer("SHA256withRSAandMGF1", keys));
    var mac = new JcePBMac1CalculatorBuilder("HmacSHA256", 256).setProvider("BC").build(secret);
    var profile = new InfoTypeAndValue(new ASN1ObjectIdentifier("1.3.6.1.5.5.7.4.21"), new DERSequence(new DERUTF8String("default")));
    var builder = implicit(message(new X500Name("CN=" + reference), nonce(), body(PKIBody.TYPE_INIT_REQ, request)));
    var reply = post(builder.addGeneralInfo(profile).setSenderKID(reference.getBytes()).build(mac).toASN1Structure());
    boolean isAuthentic = reply.verify(new JcePBMac1CalculatorProviderBuilder().setProvider("BC").build(), secret);
    System.out.println("PBMAC1: " + isAuthentic + ", version " + reply.getHeader().getPvno());
    return new Holder(keys, certificate(reply.getBody()), "SHA256withRSAandMGF1");
  }

  static void indirectProof(Holder holder, String type) throws Exception {
    KeyPair keys = keys(type);
    boolean isRsa = type.equals("RSA");
    int proof = isRsa ? ProofOfPossession.TYPE_KEY_ENCIPHERMENT : ProofOfPossession.TYPE_KEY_AGREEMENT;
    byte[] transaction = nonce();
    var request = request(HOST, keys).setProofOfPossessionSubsequentMessage(proof, SubsequentMessage.encrCert);
    var reply = exchange(holder, from(holder, transaction, body(PKIBody.TYPE_KEY_UPDATE_REQ, request)));
    var envelope = new CMSEnvelopedData(new ContentInfo(CMSObjectIdentifiers.envelopedData, delivered(reply.getBody()).getEncryptedCert().getValue()));
    Recipient opener = isRsa ? new JceKeyTransEnvelopedRecipient(keys.getPrivate()).setProvider("BC") : new JceKeyAgreeEnvelopedRecipient(keys.getPrivate()).setProvider("BC");
    byte[] bytes = envelope.getRecipientInfos().iterator().next().getContent(opener);

    var hash = new DEROctetString(MessageDigest.getInstance("SHA-512").digest(bytes));
    var status = new DERSequence(new ASN1Encodable[] {hash, new ASN1Integer(0), new DERTaggedObject(true, 0, new AlgorithmIdentifier(NISTObjectIdentifiers.id_sha512))});
    var confirmation = from(holder, transaction, new PKIBody(PKIBody.TYPE_CERT_CONFIRM, CertConfirmContent.getInstance(new DERSequence(status))));
    int answer = exchange(holder, confirmation.setRecipNonce(reply.getHeader().getSenderNonce().getOctets())).getBody().getType();
    System.out.println("encrCert " + type + ": " + new X509CertificateHolder(bytes).getSubject() + ", confirmed " + (answer == PKIBody.TYPE_CONFIRM));
  }

  static InfoTypeAndValue ask(Holder holder, int type, ASN1Encodable value) throws Exception {
    var question = new GenMsgContent(new InfoTypeAndValue(new ASN1ObjectIdentifier("1.3.6.1.5.5.7.4." + type), value));
    var reply = exchange(holder, from(holder, nonce(), new PKIBody(PKIBody.TYPE_GEN_MSG, question)));
    return GenRepContent.getInstance(reply.getBody().getContent()).toInfoTypeAndValueArray()[0];
  }

  static void generalMessages(Holder holder) throws Exception {
    var certificates = ASN1Sequence.getInstance(ask(holder, 17, null).getInfoValue());
    var issuer = new X509CertificateHolder(CMPCertificate.getInstance(certificates.getObjectAt(0)).getX509v3PKCert());
    var update = ask(holder, 20, certificates.getObjectAt(1));
    System.out.println("root update: " + update.getInfoType() + " " + update.getInfoValue());
    var template = CertReqTemplateContent.getInstance(ask(holder, 19, null).getInfoValue());
    System.out.println("template: " + template.getCertTemplate().getSubject() + ", " + template.getKeySpec().size() + " kinds of key");
    var source = new DERTaggedObject(true, 1, new GeneralNames(new GeneralName(issuer.getSubject())));
    var crl = new X509CRLHolder(CertificateList.getInstance(ASN1Sequence.getInstance(ask(holder, 22, new DERSequence(new DERSequence(source))).getInfoValue()).getObjectAt(0)));
    System.out.println("CRL: " + crl.isSignatureValid(new JcaContentVerifierProviderBuilder().setProvider("BC").build(issuer)));
  }

  static PKIMessage renewal(Holder holder, byte[] transaction) throws Exception {
    KeyPair keys = keys("EC");
    var request = request(HOST, keys).setProofOfPossessionSigningKeySigner(signer("SHA256withECDSA", keys));
    return sign(holder, implicit(from(holder, transaction, body(PKIBody.TYPE_KEY_UPDATE_REQ, request))));
  }

  static void nested(Holder ra, Holder holder) throws Exception {
    byte[] transaction = nonce();
    var single = exchange(ra, from(ra, transaction, new PKIBody(PKIBody.TYPE_NESTED, new PKIMessages(renewal(holder, transaction)))));
    System.out.println("nested: " + single.getBody().getType() + " " + certificate(single.getBody()).getSubject());
    var both = new PKIMessages(new PKIMessage[] {renewal(holder, nonce()), renewal(holder, nonce())});
    var batch = exchange(ra, from(ra, nonce(), new PKIBody(PKIBody.TYPE_NESTED, both)));
    for (PKIMessage each : PKIMessages.getInstance(batch.getBody().getContent()).toPKIMessageArray())
      System.out.println("batched: " + certificate(each.getBody()).getSubject());
  }

  static void crossCertify(Holder ra) throws Exception {
    KeyPair keys = keys("EC");
    var request = request(new X500Name("CN=Partner CA"), keys)
        .addExtension(Extension.basicConstraints, true, new BasicConstraints(0))
        .setProofOfPossessionSigningKeySigner(signer("SHA256withECDSA", keys));
    var reply = exchange(ra, implicit(from(ra, nonce(), body(PKIBody.TYPE_CROSS_CERT_REQ, request))));
    var extensions = certificate(reply.getBody()).getExtensions();
    var permitted = NameConstraints.getInstance(extensions.getExtensionParsedValue(Extension.nameConstraints)).getPermittedSubtrees();
    System.out.println("ccp: " + reply.getBody().getType() + " " + BasicConstraints.fromExtensions(extensions).isCA() + " " + permitted[0].getBase().getName());
  }
}
